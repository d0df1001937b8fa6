import type { EntityManager } from '@mikro-orm/postgresql';
import { CacheEngine } from '../cache/engine.ts';
import { classifyFailure } from '../cache/errors.ts';
import { type CacheSettings, invalidOption } from '../cache/settings.ts';
import { detached } from '../cache/support/detached.ts';
import { now, until } from '../cache/support/time.ts';
import { Catalog, type WatchItem } from './orm/catalog.ts';
import { connectionSettingsOf, poolOf } from './orm/connection-settings.ts';
import { tapConnections } from './orm/connection-tap.ts';
import { override } from './orm/override.ts';
import { abandonable, guardPool } from './orm/pool-guard.ts';
import { readSessionShape } from './orm/session-shape.ts';
import { claimContextName } from './scopes/context-names.ts';
import { Scopes } from './scopes/scopes.ts';
import { type OpenTransaction, TransactionTracker } from './scopes/transaction-tracker.ts';
import { Transactions } from './scopes/transactions.ts';
import { routeStatements } from './statement-router.ts';

/** One ORM joined to one cache engine. Repositories, queries, mirrors and permissions are built on this. */
export class Core {
  readonly engine: CacheEngine;
  readonly catalog: Catalog;
  readonly scopes: Scopes;
  readonly tracker: TransactionTracker;
  readonly transactions: Transactions;
  /** Differs between two processes whose connections would get different values from the same SQL. */
  readonly sessionShape: string;
  readonly #undos: (() => void)[];
  #filtersAdded = 0;
  #closing: Promise<void> | undefined;

  private constructor(
    em: EntityManager,
    engine: CacheEngine,
    catalog: Catalog,
    sessionShape: string,
    wasBusy: boolean,
  ) {
    const releaseName = claimContextName(em);
    this.engine = engine;
    this.catalog = catalog;
    this.sessionShape = sessionShape;
    this.scopes = new Scopes(em, engine.reporter);
    this.tracker = new TransactionTracker(engine, this.scopes, wasBusy);
    this.transactions = new Transactions(this.scopes, this.tracker, engine.reporter);
    this.#undos = [
      releaseName,
      tapConnections(em, routeStatements(this.scopes, this.tracker)),
      override(em, 'addFilter', (addFilter) => (filter) => {
        this.#filtersAdded++;
        addFilter(filter);
      }),
    ];
  }

  static start(em: EntityManager, settings: CacheSettings, watch: readonly WatchItem[]): Promise<Core> {
    if (em.config.get('resultCache').global) {
      throw invalidOption(
        'resultCache.global of MikroORM',
        'off, as that cache would serve old rows to our loads',
      );
    }
    return detached(async () => {
      const catalog = new Catalog(em);
      const inTime = <T>(step: Promise<T>): Promise<T> =>
        until(now() + settings.timeoutMs, step).catch((error: unknown) =>
          Promise.reject(classifyFailure(error)),
        );
      const pool = await inTime(poolOf(em));
      guardPool(pool);
      const sessionShape = await inTime(readSessionShape(em));
      const engine = await CacheEngine.start(
        connectionSettingsOf(em, pool),
        settings,
        await inTime(catalog.resolve(watch)),
      );
      return new Core(em, engine, catalog, sessionShape, pool.totalCount > pool.idleCount);
    });
  }

  watch(items: readonly WatchItem[]): Promise<void> {
    return detached(async () => this.engine.watch(await this.withinTimeout(this.catalog.resolve(items))));
  }

  /** Rises when the root EntityManager gains a filter or a subscriber. It never loses one. */
  rootInputs(): number {
    return this.#filtersAdded + this.scopes.root.getEventManager().getSubscribers().size;
  }

  /** Runs a loader on a fresh fork that reads the primary and sees nothing of any caller. */
  load<T>(signal: AbortSignal, work: (em: EntityManager) => Promise<T>): Promise<T> {
    const scope = this.scopes.openIsolated();
    return abandonable(signal, () => this.scopes.use(scope, () => work(scope.em)));
  }

  /** Runs a loader on a fresh fork inside the caller's transaction. */
  loadInside<T>({ ctx }: OpenTransaction, work: (em: EntityManager) => Promise<T>): Promise<T> {
    const scope = this.scopes.openIsolated();
    return this.withinTimeout(
      this.scopes.use(scope, () => {
        scope.em.setTransactionContext(ctx);
        return work(scope.em);
      }),
    );
  }

  withinTimeout<T>(work: Promise<T>): Promise<T> {
    return until(this.engine.deadlineFrom(now()), work);
  }

  /** Like `withinTimeout`, and the signal then aborts, so that the work can let go of its connections. */
  async abandonAtTimeout<T>(work: (signal: AbortSignal) => Promise<T>): Promise<T> {
    const abandoned = new AbortController();
    try {
      return await this.withinTimeout(work(abandoned.signal));
    } catch (error) {
      abandoned.abort();
      throw classifyFailure(error);
    }
  }

  close(): Promise<void> {
    for (const undo of this.#undos.splice(0)) undo();
    return (this.#closing ??= this.engine.close());
  }
}
