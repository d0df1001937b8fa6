import { Cursor, type GetReferenceOptions } from '@mikro-orm/core';
import type { EntityManager } from '@mikro-orm/postgresql';
import type { DefaultConsistency } from '../../cache/reading/consistency.ts';
import { isEntity, managerOf } from '../orm/entity-state.ts';
import { flushBeforeQuery } from '../orm/forks.ts';
import { namesPendingInsert } from '../orm/identity-map.ts';
import { populateTreeOf } from '../plain/populate-tree.ts';
import type { Scopes } from '../scopes/scopes.ts';
import { consistencyAmong, type FindOptions, type ReadMethod } from '../statements/read-options.ts';
import type { Call, ReadPath } from '../statements/read-path.ts';
import { populateEditedLinks } from './edited-links.ts';
import { readAfresh } from './held-entities.ts';

/** Runs one entity's managed reads on the right EntityManager. */
export class EntityReader {
  readonly #path: ReadPath;
  readonly #scopes: Scopes;
  readonly #preset: DefaultConsistency;

  constructor(path: ReadPath, scopes: Scopes, preset: DefaultConsistency) {
    this.#preset = preset;
    this.#path = path;
    this.#scopes = scopes;
  }

  /** The entities are the caller's scope's, or else those of a short one of their own. */
  async read(method: ReadMethod, where: unknown, options: FindOptions = {}): Promise<unknown> {
    const [path, scopes] = [this.#path, this.#scopes];
    const call = { method, where, options, consistency: consistencyAmong(options, this.#preset) };
    const em = this.#ambient() ?? (method === 'populate' ? holderOf(where) : undefined);
    if (!em) {
      const scope = scopes.open();
      return scopes.use(scope, () => path.read(scope.em, call));
    }
    scopes.assertOpen(em);
    if (!this.#mustUpdateHeld(em, call)) return path.read(em, call);

    const { flushMode, ...others } = options;
    await flushBeforeQuery(em, path.meta, flushMode);
    const result = await readAfresh(em, (fork) => path.read(fork, { ...call, options: others }));
    await populateEditedLinks(
      em,
      result instanceof Cursor ? result.items : result,
      populateTreeOf(path.meta, where, options),
      options,
    );
    return result;
  }

  reference(id: unknown, options?: GetReferenceOptions): unknown {
    const em = this.#ambient() ?? this.#scopes.root.fork();
    this.#scopes.assertOpen(em);
    return em.getReference(this.#path.meta.class, id as never, options as never);
  }

  /** With allowGlobalContext, the root itself can be in a transaction. */
  #ambient(): EntityManager | undefined {
    const { root } = this.#scopes;
    return this.#scopes.ambient() ?? (root.isInTransaction() ? root : undefined);
  }

  /** Otherwise the read is MikroORM's own, which answers with a held entity more or less as it is. */
  #mustUpdateHeld(em: EntityManager, { method, where, options, consistency }: Call): boolean {
    if (consistency === 'bounded' && !this.#scopes.isOvertaken(em)) return false;
    if (
      method === 'count' ||
      method === 'populate' ||
      options.refresh ||
      (options.disableIdentityMap ?? em.config.get('disableIdentityMap'))
    )
      return false;
    return !(method.startsWith('findOne') && namesPendingInsert(em, this.#path.meta, where, options.schema));
  }
}

/** Outside any scope, entities are populated where they were loaded. On another EntityManager they would get twins. */
function holderOf(populating: unknown): EntityManager | undefined {
  const [entity] = [(populating as unknown[])[0]].flat();
  return isEntity(entity) ? managerOf(entity) : undefined;
}
