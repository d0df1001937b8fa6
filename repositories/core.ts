import type { EntityManager } from '@mikro-orm/postgresql';
import type pg from 'pg';
import { CacheEngine } from '../cache/engine.ts';
import { classifyFailure } from '../cache/errors.ts';
import { Reporter } from '../cache/reporter.ts';
import { type CacheSettings, invalidOption } from '../cache/settings.ts';
import { detached } from '../cache/support/detached.ts';
import { now, until } from '../cache/support/time.ts';
import { RepositoryParts } from './entities/repository-parts.ts';
import { Catalog, type WatchItem } from './orm/catalog.ts';
import { connectionSettingsOf, poolOf, warnOfIgnoredUrls } from './orm/connection-settings.ts';
import { tapConnections } from './orm/connection-tap.ts';
import { markCurrentReads } from './orm/current-reads.ts';
import { tapDriver } from './orm/driver-tap.ts';
import { watchLoadHooks } from './orm/hook-results.ts';
import { noteLoadedDates } from './orm/loaded-dates.ts';
import { noteLoadedTargets } from './orm/loaded-targets.ts';
import { extendScopeRules } from './orm/other-entity-managers.ts';
import { shared, undoAll } from './orm/override.ts';
import { abandonable, guardPool } from './orm/pool-guard.ts';
import { tapPools } from './orm/pool-tap.ts';
import { readSessionShape } from './orm/session-shape.ts';
import { UserCode } from './orm/user-code.ts';
import { Queries } from './queries/cached-query.ts';
import { Loaders } from './scopes/loaders.ts';
import { OpenWork } from './scopes/open-work.ts';
import { Scopes } from './scopes/scopes.ts';
import { StatementGate } from './scopes/statement-gate.ts';
import { TransactionTracker } from './scopes/transaction-tracker.ts';
import { Transactions } from './scopes/transactions.ts';
import { reachOf } from './sql/reach.ts';
import { isSafeToCancel } from './sql/statement-kind.ts';
import { AllReads } from './statements/all-reads.ts';
import { cachedReadOn, withoutCache, withoutCacheUnlessAsked } from './statements/cached-read.ts';
import { MissLog } from './statements/miss-log.ts';
import { StatementAnalyser } from './statements/statement-analyser.ts';
import { StatementRouter } from './statements/statement-router.ts';
import { Views } from './statements/views.ts';

const keepOwnReadsCurrent = shared(() => markCurrentReads(withoutCache, withoutCacheUnlessAsked));

const MOVED_AWAY =
  'The ORM was reconnected to another database, which this Leasehold does not follow. ' +
  'Reconnect it to the first, or close this Leasehold and create another.';

/** Joins one ORM to one cache engine: builds the parts, and puts on and takes off every wrapper of the ORM. */
export class Core {
  readonly engine: CacheEngine;
  readonly catalog: Catalog;
  readonly scopes: Scopes;
  readonly tracker: TransactionTracker;
  readonly transactions: Transactions;
  readonly loaders: Loaders;
  readonly queries: Queries;
  readonly repositories: RepositoryParts;
  readonly misses = new MissLog();
  readonly #openWork = new OpenWork();
  readonly #detach: () => void;
  #closing: Promise<void> | undefined;

  private constructor(
    root: EntityManager,
    pool: pg.Pool,
    engine: CacheEngine,
    catalog: Catalog,
    sessionShape: string,
    readsAll: boolean,
  ) {
    const primary = root.getConnection('write');
    const userCode = new UserCode(root);
    const scopes = new Scopes(root, engine.reporter, this.#openWork);
    const tracker = new TransactionTracker(engine, scopes, this.#openWork, pool.totalCount > pool.idleCount);
    const loaders = new Loaders(scopes, engine);
    this.engine = engine;
    this.catalog = catalog;
    this.scopes = scopes;
    this.tracker = tracker;
    this.loaders = loaders;
    this.transactions = new Transactions(scopes, tracker, engine);
    this.queries = new Queries({ engine, catalog, loaders, tracker, sessionShape });
    const views = new Views(engine, catalog);
    const analyser = new StatementAnalyser(engine.tables, catalog, views);
    const reading = {
      primary,
      engine,
      catalog,
      sessionShape,
      userCode,
      views,
      analyser,
      misses: this.misses,
    };
    const allReads = readsAll ? new AllReads(reading) : undefined;
    this.repositories = new RepositoryParts(scopes, tracker, {
      ...reading,
      root,
      readsAll,
      transactionOf: (em) => tracker.current(em)?.state,
    });

    const routerFor = (isReadOnly: boolean): StatementRouter =>
      new StatementRouter({
        primary,
        allReads,
        isReadOnly: () => isReadOnly,
        transactionOf: (ctx) => tracker.stateOf(ctx),
        followOwnWrite: () => tracker.followOwnWrite(),
      });
    const router = routerFor(false);
    const { tables, feed } = engine;
    this.#detach = undoAll([
      scopes.attach(),
      extendScopeRules({ root, isReadOnly: (ctx) => tracker.isReadOnly(ctx) }),
      tapDriver(root, () => cachedReadOn(primary, allReads)),
      tapConnections(root, new StatementGate(tracker, router, routerFor(true)), tracker),
      tapPools(root, pool, {
        guard: { timeoutMs: engine.timeoutMs, isSafeToCancel },
        onReconnect: (isSameDatabase) => engine.suspend(isSameDatabase ? undefined : MOVED_AWAY),
        onTransaction: (change) => tracker.countOnPool(change),
        reachOf: (sql) =>
          tables.size > 0 && feed.knowsOfWrites ? reachOf(sql, (name) => tables.hasName(name)) : undefined,
        hasOwnSessions: () => engine.hasOwnSessions,
        afterStatement: (sql, command, lastWrite) =>
          router.afterStatement(sql, command, lastWrite !== undefined && feed.hasApplied(lastWrite)),
      }),
      noteLoadedTargets(root),
      noteLoadedDates(root),
      watchLoadHooks(),
      userCode.attach(),
      ...(readsAll ? [keepOwnReadsCurrent()] : []),
    ]);
  }

  static start(
    em: EntityManager,
    settings: CacheSettings,
    watch: readonly WatchItem[] | 'all',
    readsAll: boolean,
  ): Promise<Core> {
    if (em.config.get('resultCache').global) {
      throw invalidOption(
        'resultCache.global of MikroORM',
        'off, as that cache would serve old rows to our loads',
      );
    }
    return detached(async () => {
      const abandoned = new AbortController();
      const inTime = <T>(step: () => Promise<T>): Promise<T> =>
        until(now() + settings.timeoutMs, abandonable(abandoned.signal, step)).catch((error: unknown) => {
          abandoned.abort();
          throw classifyFailure(error);
        });
      const pool = await inTime(() => poolOf(em));
      guardPool(pool, { timeoutMs: settings.timeoutMs, isSafeToCancel });
      const reporter = new Reporter(pool.options.database ?? '', settings.logger);
      const catalog = new Catalog(em, reporter);
      warnOfIgnoredUrls(em, pool, reporter);
      const sessionShape = await inTime(() => readSessionShape(em));
      const engine = await CacheEngine.start(
        connectionSettingsOf(em, pool),
        settings,
        await inTime(() => catalog.resolve(watch)),
      );
      return new Core(em, pool, engine, catalog, sessionShape, readsAll);
    });
  }

  close(): Promise<void> {
    if (!this.#closing) {
      this.#closing = this.engine.close();
      this.tracker.close();
      this.#openWork.stopWhenIdle(this.#detach);
    }
    return this.#closing;
  }
}
