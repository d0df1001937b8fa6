import type {
  AutoPath,
  CountOptions,
  Cursor,
  EntityLoaderOptions,
  EntityName,
  FilterQuery,
  FindAllOptions,
  FindByCursorOptions,
  FindOneOptions,
  FindOneOrFailOptions,
  FindOptions,
  GetReferenceOptions,
  Loaded,
  PopulatePath,
  Primary,
  Ref,
} from '@mikro-orm/core';
import { readOnlyError } from '../orm/refusals.ts';
import type { Plain } from '../plain/plain-types.ts';
import type { ReadOptions } from '../statements/read-options.ts';
import type { EntityReader } from './entity-reader.ts';
import { type RepositoryHost, RepositoryParts } from './repository-parts.ts';

type Whole<Options> = Omit<Options, 'fields' | 'exclude'> & ReadOptions;

/** The same reads, returning deeply immutable data that callers share. Nothing enters the identity map. */
export interface PlainReads<Entity extends object> {
  findOne<Hint extends string = never>(
    where: FilterQuery<Entity>,
    options?: Whole<FindOneOptions<Entity, Hint>>,
  ): Promise<Plain<Entity, Hint> | null>;
  findOneOrFail<Hint extends string = never>(
    where: FilterQuery<Entity>,
    options?: Whole<FindOneOrFailOptions<Entity, Hint>>,
  ): Promise<Plain<Entity, Hint>>;
  find<Hint extends string = never>(
    where: FilterQuery<Entity>,
    options?: Whole<FindOptions<Entity, Hint>>,
  ): Promise<readonly Plain<Entity, Hint>[]>;
  findAndCount<Hint extends string = never>(
    where: FilterQuery<Entity>,
    options?: Whole<FindOptions<Entity, Hint>>,
  ): Promise<readonly [readonly Plain<Entity, Hint>[], number]>;
}

/** Cached reads of one entity. It holds no request state, so one instance serves every scope. */
export class ReadOnlyRepository<Entity extends object> {
  readonly plain: PlainReads<Entity>;
  protected readonly entity: EntityName<Entity>;
  readonly #reader: EntityReader;

  constructor(db: RepositoryHost, entity: EntityName<Entity>) {
    const { managed, plain } = RepositoryParts.of(db).readersOf(entity);
    this.entity = entity;
    this.#reader = managed;
    this.plain = {
      findOne: (where, options) => plain.read('findOne', where, options) as never,
      findOneOrFail: (where, options) => plain.read('findOneOrFail', where, options) as never,
      find: (where, options) => plain.read('find', where, options) as never,
      findAndCount: (where, options) => plain.read('findAndCount', where, options) as never,
    };
  }

  findOne<Hint extends string = never, Fields extends string = never, Excludes extends string = never>(
    where: FilterQuery<Entity>,
    options?: FindOneOptions<Entity, Hint, Fields, Excludes> & ReadOptions,
  ): Promise<Loaded<Entity, Hint, Fields, Excludes> | null> {
    return this.#reader.read('findOne', where, options) as never;
  }

  findOneOrFail<Hint extends string = never, Fields extends string = never, Excludes extends string = never>(
    where: FilterQuery<Entity>,
    options?: FindOneOrFailOptions<Entity, Hint, Fields, Excludes> & ReadOptions,
  ): Promise<Loaded<Entity, Hint, Fields, Excludes>> {
    return this.#reader.read('findOneOrFail', where, options) as never;
  }

  find<Hint extends string = never, Fields extends string = never, Excludes extends string = never>(
    where: FilterQuery<Entity>,
    options?: FindOptions<Entity, Hint, Fields, Excludes> & ReadOptions,
  ): Promise<Loaded<Entity, Hint, Fields, Excludes>[]> {
    return this.#reader.read('find', where, options) as never;
  }

  findAndCount<Hint extends string = never, Fields extends string = never, Excludes extends string = never>(
    where: FilterQuery<Entity>,
    options?: FindOptions<Entity, Hint, Fields, Excludes> & ReadOptions,
  ): Promise<[Loaded<Entity, Hint, Fields, Excludes>[], number]> {
    return this.#reader.read('findAndCount', where, options) as never;
  }

  findAll<Hint extends string = never, Fields extends string = never, Excludes extends string = never>(
    options?: FindAllOptions<Entity, Hint, Fields, Excludes> & ReadOptions,
  ): Promise<Loaded<Entity, Hint, Fields, Excludes>[]> {
    return this.#reader.read('findAll', options?.where ?? {}, options) as never;
  }

  findByCursor<
    Hint extends string = never,
    Fields extends string = never,
    Excludes extends string = never,
    IncludeCount extends boolean = true,
  >(
    options: FindByCursorOptions<Entity, Hint, Fields, Excludes, IncludeCount> & ReadOptions,
  ): Promise<Cursor<Entity, Hint, Fields, Excludes, IncludeCount>> {
    return this.#reader.read('findByCursor', options?.where ?? {}, options) as never;
  }

  /** Loads relations of entities that you have. As in MikroORM, those that are loaded already stay as they are. */
  populate<Given extends Entity | readonly Entity[], Hint extends string = never>(
    entities: Given,
    populate: readonly AutoPath<Entity, Hint, PopulatePath.ALL>[] | false,
    options?: EntityLoaderOptions<Entity> & ReadOptions,
  ): Promise<Given extends readonly Entity[] ? Loaded<Entity, Hint>[] : Loaded<Entity, Hint>> {
    return this.#reader.read('populate', [entities, populate], options) as never;
  }

  /** The entity with this key, without a query. */
  getReference(id: Primary<Entity>, options: GetReferenceOptions & { wrapped: true }): Ref<Entity>;
  getReference(id: Primary<Entity>, options?: GetReferenceOptions): Entity;
  getReference(id: Primary<Entity>, options?: GetReferenceOptions): unknown {
    return this.#reader.reference(id, options);
  }

  count<Hint extends string = never>(
    where?: FilterQuery<Entity>,
    options?: CountOptions<Entity, Hint> & ReadOptions,
  ): Promise<number> {
    return this.#reader.read('count', where, options) as never;
  }
}

// The types have no writes. A caller who gets past them is told why, in place of "is not a function".
for (const name of [
  'create',
  'persist',
  'remove',
  'assign',
  'flush',
  'save',
  'insert',
  'insertMany',
  'upsert',
  'upsertMany',
  'nativeUpdate',
  'nativeDelete',
]) {
  const refuse = (): never => {
    throw readOnlyError('repository');
  };
  Object.defineProperty(ReadOnlyRepository.prototype, name, {
    value: refuse,
    writable: true,
    configurable: true,
  });
}
