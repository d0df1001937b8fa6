import { OptimisticLockError, Utils, wrap } from '@mikro-orm/core';
import type { EntityManager } from '@mikro-orm/postgresql';
import { LeaseholdError } from '../../cache/errors.ts';
import { isPlainObject } from '../../cache/support/plain-data.ts';
import { isToMany } from '../orm/metadata.ts';
import type { Fields, Meta } from '../orm/types.ts';
import { GraphMerger, loadedItems, versionConflict } from './graph-merger.ts';

export async function saveDetached(em: EntityManager, meta: Meta, detached: unknown): Promise<object> {
  if (!Utils.isEntity(detached) && !isPlainObject(detached)) {
    throw new LeaseholdError(
      'INVALID_ARGUMENT',
      `save() takes a ${meta.className}, or a plain object with its properties.`,
    );
  }
  const source = detached as Fields;
  try {
    if (belongsHere(em, source)) {
      await em.persist(source).flush();
      return source;
    }
    return await mergeAndReload(em, meta, source);
  } catch (error) {
    throw error instanceof OptimisticLockError ? versionConflict(meta, error) : error;
  }
}

/** Already managed here, or so new that it has no key. */
function belongsHere(em: EntityManager, source: Fields): boolean {
  if (!Utils.isEntity(source)) return false;
  const wrapped = wrap(source as Fields, true);
  const unitOfWork = em.getUnitOfWork();
  return (
    !wrapped.hasPrimaryKey() ||
    unitOfWork.getPersistStack().has(source) ||
    unitOfWork.getIdentityMap().getByEntity(source) === source
  );
}

async function mergeAndReload(em: EntityManager, meta: Meta, source: Fields): Promise<object> {
  // On a fork, so that a conflict halfway leaves no half-applied edits in the caller's scope.
  const fork = em.fork({ keepTransactionContext: true });
  const merger = new GraphMerger(fork);
  const saved = await merger.merge(meta, source);
  await fork.flush();
  for (const object of merger.merged.keys()) detach(object, em);

  const populate = meta.relations
    .filter((prop) => isToMany(prop) && loadedItems(source[prop.name]))
    .map(({ name }) => name);
  const options = {
    populate: populate as never,
    refresh: true,
    filters: false,
    connectionType: 'write',
  } as const;
  return em.findOneOrFail(meta.class, wrap(saved, true).getPrimaryKey() as never, options);
}

/** The scope that loaded the object would otherwise report its edits as unsaved, or write them a second time. */
function detach(object: object, caller: EntityManager): void {
  if (!Utils.isEntity(object)) return;
  const { __em: owner, __meta: meta } = wrap(object as Fields, true);
  if (!owner || owner === caller) return;
  const unitOfWork = (owner as EntityManager).getUnitOfWork(false);
  const formerChildren = (meta as Meta).relations.flatMap((prop) => {
    const collection = prop.mappedBy ? (object as Fields)[prop.name] : undefined;
    return Utils.isCollection(collection) ? (collection.getSnapshot() ?? []) : [];
  });
  for (const entity of [object, ...formerChildren]) {
    unitOfWork.getIdentityMap().delete(entity);
    unitOfWork.getPersistStack().delete(entity);
    unitOfWork.getOrphanRemoveStack().delete(entity);
  }
}
