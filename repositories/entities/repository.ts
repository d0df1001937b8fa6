import type {
  AssignOptions,
  CreateOptions,
  DeleteOptions,
  EntityData,
  EntityName,
  FilterQuery,
  NativeInsertUpdateOptions,
  Primary,
  RequiredEntityData,
  UpdateOptions,
  UpsertManyOptions,
  UpsertOptions,
} from '@mikro-orm/core';
import type { EntityManager } from '@mikro-orm/postgresql';
import { metaOf } from '../orm/metadata.ts';
import { readSaved, saveDetached } from '../saving/save-detached.ts';
import { inTurn } from '../saving/turns.ts';
import { noteOrigin, repeatUndoneSaves } from '../saving/undone-saves.ts';
import type { TransactionState } from '../scopes/transaction-state.ts';
import { withoutCache } from '../statements/cached-read.ts';
import { readAfresh } from './held-entities.ts';
import { ReadOnlyRepository } from './read-only-repository.ts';
import { type RepositoryHost, RepositoryParts } from './repository-parts.ts';

/** Cached reads, and writes to the caller's scope. Subclass it to add methods of your own. */
export class Repository<Entity extends object> extends ReadOnlyRepository<Entity> {
  readonly #parts: RepositoryParts;

  constructor(db: RepositoryHost, entity: EntityName<Entity>) {
    super(db, entity);
    this.#parts = RepositoryParts.of(db);
  }

  /** The caller's EntityManager, for writes. It throws outside a scope and in a read-only one. Do not keep it. */
  protected get em(): EntityManager {
    const em = this.#parts.scopes.forWrite();
    this.#parts.tracker.current(em);
    return em;
  }

  create(data: RequiredEntityData<Entity>, options?: CreateOptions<false>): Entity {
    return this.em.create(this.entity, data as never, options);
  }

  assign(entity: Entity, data: EntityData<Entity>, options?: AssignOptions<false>): Entity {
    return this.em.assign(entity, data as never, options) as Entity;
  }

  persist(entity: Entity | Iterable<Entity>): this {
    this.em.persist(entity);
    return this;
  }

  remove(entity: Entity | Iterable<Entity>): this {
    this.em.remove(entity);
    return this;
  }

  /** Writes all the scope's changes, not only this entity's. `db.transaction` does so by itself. */
  async flush(): Promise<void> {
    await this.em.flush();
  }

  /**
   * Writes what was edited in an entity from another scope, or what a plain object such as a request body names, and
   * returns the managed entity. It flushes the scope first. The object itself is not attached.
   */
  async save(detached: Entity | EntityData<Entity>): Promise<Entity> {
    const { em } = this;
    const { scopes, tracker } = this.#parts;
    const transaction = (): TransactionState | undefined => tracker.current(em)?.state;
    const store = async (source: object, isRepeat = true): Promise<object> => {
      await repeatUndoneSaves(source, transaction(), store);
      const saved = await saveDetached(em, metaOf(em, this.entity), source, transaction);
      if (!saved) return source;
      scopes.markOvertaken();
      const result = (await readAfresh(em, (fork) => readSaved(fork, saved))) as object;
      // Inserted again, it would get another key than the result has.
      if (!isRepeat && !saved.wasInserted) noteOrigin(result, source, transaction());
      return result;
    };
    const save = (): Promise<object> => inTurn(em, () => withoutCache(() => store(detached, false)));
    // If the scope ended half way, as when a client leaves, a save that was stored would reject.
    return (await (scopes.current()?.hold(save) ?? save())) as Entity;
  }

  async insert(
    data: RequiredEntityData<Entity> | Entity,
    options?: NativeInsertUpdateOptions<Entity>,
  ): Promise<Primary<Entity>> {
    return this.em.insert(this.entity, data, options);
  }

  async insertMany(
    data: RequiredEntityData<Entity>[] | Entity[],
    options?: NativeInsertUpdateOptions<Entity>,
  ): Promise<Primary<Entity>[]> {
    return this.em.insertMany(this.entity, data, options);
  }

  async upsertMany(
    data: EntityData<Entity>[] | Entity[],
    options?: UpsertManyOptions<Entity>,
  ): Promise<Entity[]> {
    return this.em.upsertMany(this.entity, data, options);
  }

  async upsert(data: EntityData<Entity> | Entity, options?: UpsertOptions<Entity>): Promise<Entity> {
    return this.em.upsert(this.entity, data, options);
  }

  async nativeUpdate(
    where: FilterQuery<Entity>,
    data: EntityData<Entity>,
    options?: UpdateOptions<Entity>,
  ): Promise<number> {
    return this.em.nativeUpdate(this.entity, where as never, data, options);
  }

  async nativeDelete(where: FilterQuery<Entity>, options?: DeleteOptions<Entity>): Promise<number> {
    return this.em.nativeDelete(this.entity, where as never, options);
  }
}
