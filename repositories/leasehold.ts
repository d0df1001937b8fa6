import type { EntityName } from '@mikro-orm/core';
import type { EntityManager } from '@mikro-orm/postgresql';
import { LeaseholdError } from '../cache/errors.ts';
import type { Consistency } from '../cache/reading/definition.ts';
import { type CacheOptions, invalidOption, resolveSettings } from '../cache/settings.ts';
import type { Health, Stats } from '../cache/status.ts';
import { getOrCreate } from '../cache/support/maps.ts';
import type { CachedQuery, QueryDefinition } from './queries/cached-query.ts';
import { ReadOnlyRepository } from './entities/read-only-repository.ts';
import { Repository } from './entities/repository.ts';
import { Core } from './core.ts';
import { attachCore } from './core-access.ts';
import { type Mirror, type MirrorItem, type MirrorOptions, TableMirror } from './mirror/mirror.ts';
import type { WatchItem } from './orm/catalog.ts';
import { metaOf } from './orm/metadata.ts';
import { assertSupportedOrm } from './orm/supported-version.ts';
import type { Meta, Orm } from './orm/types.ts';
import { watchTables } from './orm/watch-tables.ts';
import type { ReadOnlyEntityManager } from './orm/bound-entity-manager.ts';
import type { Scope } from './scopes/scope.ts';
import { openScopeHandle, type ScopeHandle } from './scopes/scope-handle.ts';
import type { ScopeOptions } from './scopes/scopes.ts';
import type { TransactionOptions } from './scopes/transaction-options.ts';
import type { MissedStatement } from './statements/miss-log.ts';

export interface LeaseholdOptions extends CacheOptions {
  /** An initialised MikroORM. Leasehold's own connections use its settings. */
  orm: Orm;
  /** The entities and tables whose reads may be cached. `'all'` is every entity that has a table. */
  watch?: readonly WatchItem[] | 'all';
  /** Which reads are cached: those of `db.repository()` (default), or all that go through the ORM. */
  reads?: 'repositories' | 'all' | undefined;
}

export interface ScopeContext<Em = EntityManager> {
  readonly em: Em;
}

type Work<T, Em = EntityManager> = (context: ScopeContext<Em>) => T | Promise<T>;
type RepositoryClass<Entity extends object, Instance> = new (
  db: Leasehold,
  entity: EntityName<Entity>,
) => Instance;

/** Installs what is missing, connects, and resolves when reads can be cached. */
export async function createLeasehold(options: LeaseholdOptions): Promise<Leasehold> {
  assertSupportedOrm();
  const { orm, watch = [], reads = 'repositories', ...cacheOptions } = options ?? {};
  if (typeof orm?.em?.getConnection?.('write')?.getClient !== 'function') {
    throw invalidOption('orm', 'the awaited result of MikroORM.init() from @mikro-orm/postgresql');
  }
  if (reads !== 'repositories' && reads !== 'all') throw invalidOption('reads', "'repositories' or 'all'");
  return new Leasehold(await Core.start(orm.em, resolveSettings(cacheOptions), watch, reads === 'all'));
}

/** The context of a scope. Its EntityManager is forked only if it is asked for. */
class LazyContext implements ScopeContext {
  readonly #scope: Scope;

  constructor(scope: Scope) {
    this.#scope = scope;
  }

  get em(): EntityManager {
    return this.#scope.em;
  }
}

/** One database's scopes, transactions and caches. Make it with `createLeasehold`. */
export class Leasehold {
  readonly #core: Core;
  readonly #repositories = new Map<unknown, Map<Meta, unknown>>();

  /** @internal */
  constructor(core: Core) {
    this.#core = core;
    attachCore(this, core);
  }

  /**
   * Runs `fn` on a fresh EntityManager, ambient for all that it calls. It never commits by itself.
   * Inside another scope or a transaction it is independent of them, which is what background work needs.
   */
  scope<T>(fn: Work<T, ReadOnlyEntityManager>, options: ScopeOptions & { readOnly: true }): Promise<T>;
  scope<T>(fn: Work<T>, options?: ScopeOptions): Promise<T>;
  async scope<T>(fn: Work<T>, options?: ScopeOptions): Promise<T> {
    const { scopes } = this.#core;
    const scope = scopes.open(options);
    try {
      const result = await scopes.enter(scope, () => fn(new LazyContext(scope)));
      scopes.close(scope, options?.onUnsaved);
      return result;
    } finally {
      scope.end();
    }
  }

  /** A scope for `await using`, or for a framework whose requests begin and end in different callbacks. */
  openScope(options: ScopeOptions & { readOnly: true }): ScopeHandle<ReadOnlyEntityManager>;
  openScope(options?: ScopeOptions): ScopeHandle;
  openScope(options?: ScopeOptions): ScopeHandle {
    return openScopeHandle(this.#core.scopes, options);
  }

  /** A scope in a transaction: it commits when `fn` returns and rolls back when it throws. Nested calls join. */
  transaction<T>(
    fn: Work<T, ReadOnlyEntityManager>,
    options: TransactionOptions & { readOnly: true },
  ): Promise<T>;
  transaction<T>(fn: Work<T>, options?: TransactionOptions): Promise<T>;
  transaction<T>(fn: Work<T>, options?: TransactionOptions): Promise<T> {
    return this.#core.transactions.run(fn, options);
  }

  /** Runs `callback` in a scope of its own once the caller's outermost transaction has committed, and only then. */
  afterCommit(callback: Work<unknown>): void {
    this.#core.transactions.afterCommit(callback);
  }

  /** Waits for a Postgres advisory lock on `key`, and holds it until the caller's transaction ends. */
  lock(key: string): Promise<void> {
    return this.#core.transactions.lock(key);
  }

  /** The entity's repository, or that of your subclass. It is long-lived, and safe to inject anywhere. */
  repository<Entity extends object>(entity: EntityName<Entity>): Repository<Entity>;
  repository<Entity extends object, Instance extends ReadOnlyRepository<Entity>>(
    entity: EntityName<Entity>,
    subclass: RepositoryClass<Entity, Instance>,
  ): Instance;
  repository<Entity extends object>(
    entity: EntityName<Entity>,
    subclass: RepositoryClass<Entity, unknown> = Repository,
  ): unknown {
    const instances = getOrCreate(this.#repositories, subclass, () => new Map());
    return getOrCreate(instances, metaOf(this.#core.scopes.root, entity), () => new subclass(this, entity));
  }

  /** The same reads with no writes, for a service that should be given less. */
  readOnlyRepository<Entity extends object>(entity: EntityName<Entity>): ReadOnlyRepository<Entity> {
    return this.repository(entity, ReadOnlyRepository<Entity>);
  }

  /** A cached loader of your own. Define it once, at start-up. */
  query<Key = void, Value = unknown>(definition: QueryDefinition<Key, Value>): CachedQuery<Key, Value> {
    return this.#core.queries.create(definition);
  }

  /** Whole small tables in memory. Define it once, at start-up. It watches the tables that are not watched yet. */
  mirror(entities: MirrorItem | readonly MirrorItem[], options?: MirrorOptions): Mirror {
    const { scopes, engine, catalog, loaders, tracker } = this.#core;
    return new TableMirror({ root: scopes.root, engine, catalog, loaders, tracker }, entities, options);
  }

  /** Watches more tables while running, such as those of a new tenant's schema. */
  async watch(items: readonly WatchItem[] | 'all'): Promise<void> {
    const { engine, catalog } = this.#core;
    engine.assertUsable();
    await watchTables(engine, catalog, items);
  }

  /** Runs `fn` with another default for all the reads and checks that it makes. */
  async withConsistency<T>(consistency: Consistency, fn: () => T | PromiseLike<T>): Promise<T> {
    if (typeof fn !== 'function')
      throw new LeaseholdError(
        'INVALID_ARGUMENT',
        'withConsistency takes a consistency, and then a function.',
      );
    return this.#core.engine.consistency.run(consistency, async () => fn());
  }

  /** A short URL-safe string that stands for all that this process has committed or seen. Give it to another's `sync`. */
  token(): Promise<string> {
    return this.#core.engine.token();
  }

  /** Resolves once this process has seen every earlier commit, or as much as `token` stands for. */
  sync(token?: string): Promise<void> {
    const { engine } = this.#core;
    return engine.hasSeen(token) ? Promise.resolve() : engine.sync();
  }

  stats(): Stats {
    return this.#core.engine.stats();
  }

  /** The statements that went to Postgres most often, without their values, each with why and what to do. */
  misses(limit = 10): MissedStatement[] {
    return this.#core.misses.worst(limit);
  }

  /** Costs one small query, and never rejects. */
  health(): Promise<Health> {
    return this.#core.engine.health();
  }

  /** Ends Leasehold's connections and timers, and leaves the ORM open. */
  close(): Promise<void> {
    return this.#core.close();
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }
}
