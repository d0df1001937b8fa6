import { FlushMode, OptimisticLockError, Utils, wrap } from '@mikro-orm/core';
import type { EntityManager } from '@mikro-orm/postgresql';
import { LeaseholdError } from '../../cache/errors.ts';
import { isPlainObject } from '../../cache/support/plain-data.ts';
import type { Fields, Meta } from '../orm/types.ts';
import { forgetSaved } from '../scopes/forget-saved.ts';
import { GraphMerger, versionConflict } from './graph-merger.ts';

export async function saveDetached(em: EntityManager, meta: Meta, detached: unknown): Promise<object> {
  const isOwnKind =
    Utils.isEntity(detached) && wrap(detached as Fields, true).__meta.root.class === meta.root.class;
  if (!isOwnKind && !isPlainObject(detached)) {
    throw new LeaseholdError(
      'INVALID_ARGUMENT',
      `save() takes a ${meta.className}, or a plain object with its properties.`,
    );
  }
  const source = detached as Fields;
  try {
    // The merge works from stored rows, and the reload after it would overwrite edits that are still pending.
    await em.flush();
    return isManagedBy(em, source) ? source : await mergeAndReload(em, meta, source);
  } catch (error) {
    throw error instanceof OptimisticLockError ? versionConflict(meta, error) : error;
  }
}

function isManagedBy(em: EntityManager, source: Fields): boolean {
  return (
    Utils.isEntity(source) &&
    wrap(source as Fields, true).hasPrimaryKey() &&
    em.getUnitOfWork().getIdentityMap().getByEntity(source) === source
  );
}

/** The source is only read, even when it is new, so a transaction that is retried saves the same thing again. */
async function mergeAndReload(em: EntityManager, meta: Meta, source: Fields): Promise<object> {
  // On a fork that flushes once, so that a conflict halfway leaves nothing half applied.
  const fork = em.fork({ keepTransactionContext: true, flushMode: FlushMode.COMMIT });
  const merger = new GraphMerger(fork);
  const saved = wrap(await merger.merge(meta, source), true);
  await fork.flush();
  forgetSaved([...merger.merged.keys()], em);

  // The save itself may have hidden the row from a filter. Its relations stay filtered, as in any read.
  const fresh = { refresh: true, connectionType: 'write' } as const;
  const managed = await em.findOneOrFail(saved.__meta.class, saved.getPrimaryKey() as never, {
    ...fresh,
    filters: false,
    populate: false,
  });
  if (merger.paths.size > 0) await em.populate(managed, [...merger.paths] as never, fresh);
  return managed;
}
