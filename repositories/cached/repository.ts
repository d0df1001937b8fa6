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
  UpsertOptions,
} from '@mikro-orm/core';
import type { EntityManager } from '@mikro-orm/postgresql';
import type { Core } from '../core.ts';
import { coreOf } from '../core-access.ts';
import type { Leasehold } from '../leasehold.ts';
import { metaOf } from '../orm/metadata.ts';
import { ReadOnlyRepository } from './read-only-repository.ts';
import { saveDetached } from './save-detached.ts';

/** Cached reads, and writes to the caller's scope. Subclass it to add methods of your own. */
export class Repository<Entity extends object> extends ReadOnlyRepository<Entity> {
  readonly #core: Core;

  constructor(db: Leasehold, entity: EntityName<Entity>) {
    super(db, entity);
    this.#core = coreOf(db);
  }

  /** The caller's EntityManager, for writes. It throws outside a scope and in a read-only one. Do not keep it. */
  protected get em(): EntityManager {
    const em = this.#core.scopes.forWrite();
    this.#core.tracker.current(em);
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
   * Writes an object that came from elsewhere (another scope, a request body) together with its loaded
   * collections, and returns the managed entity. It flushes the scope first. The object itself is not attached.
   */
  async save(detached: Entity | EntityData<Entity>): Promise<Entity> {
    const { em } = this;
    return (await saveDetached(em, metaOf(em, this.entity), detached)) as Entity;
  }

  async insert(
    data: RequiredEntityData<Entity> | Entity,
    options?: NativeInsertUpdateOptions<Entity>,
  ): Promise<Primary<Entity>> {
    return this.em.insert(this.entity, data, options);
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
