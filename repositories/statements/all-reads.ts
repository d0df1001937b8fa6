import { LRUCache } from 'lru-cache';
import { unlessSilent } from '../../cache/freshness/silence.ts';
import type { Entry } from '../../cache/memory/memory-tier.ts';
import type { BypassReason } from '../../cache/reading/definition.ts';
import { ignore } from '../../cache/support/deferred.ts';
import { copyData, measureData } from '../../cache/support/plain-data.ts';
import { now, until } from '../../cache/support/time.ts';
import type { RowRequest } from '../orm/connection-tap.ts';
import { asksForCurrent } from '../orm/current-reads.ts';
import type { DriverRead } from '../orm/driver-tap.ts';
import { runLogged } from '../orm/final-sql.ts';
import { isInsideLoad } from '../orm/pool-guard.ts';
import type { Rows } from '../orm/types.ts';
import { type CachedRead, withoutCache } from './cached-read.ts';
import type { Tally } from './miss-log.ts';
import { RowMemo, type RowMemoOptions } from './row-memo.ts';
import type { Obstacle } from './statement-analyser.ts';
import { type Source, StatementCache, type StatementCacheOptions } from './statement-cache.ts';
import type { Statement } from './statement-loader.ts';

/** Reading longer SQL would hold up the event loop. */
const LONGEST_SQL = 100_000;
/** Of the largest entry. A result that nobody asked us to keep must not push out much. */
const LARGEST_SHARE = 1 / 4;
/** For this long, a statement whose result could not be kept goes the ORM's own way. */
const UNKEPT_MS = 60_000;

/**
 * Serves the reads of code that knows nothing of Leasehold. Such a read must work wherever it worked before, so a miss
 * is the caller's own statement, with the ORM's errors and as long as it needs, and what cannot be cached is left alone.
 */
export class AllReads implements CachedRead {
  readonly #options: StatementCacheOptions & RowMemoOptions;
  readonly #statements: StatementCache;
  readonly #memo: RowMemo;
  /** By SQL. Each ends when its load has, and never rejects. */
  readonly #loads = new Map<string, { readonly sentAt: number; readonly ended: Promise<unknown> }>();
  readonly #unkept = new LRUCache<string, Obstacle>({
    maxSize: 2 ** 19,
    sizeCalculation: (_, sql) => sql.length + 100,
    ttl: UNKEPT_MS,
  });
  /** A table stands in the way of a statement whatever its values, so its SQL need not be read again. */
  readonly #blocked = new WeakMap<Tally, { readonly version: number; readonly obstacle: Obstacle }>();

  constructor(options: StatementCacheOptions & RowMemoOptions) {
    const { maxEntryBytes } = options.engine.memory;
    const limit = maxEntryBytes * LARGEST_SHARE;
    const measure = (rows: Rows): number => {
      const bytes = measureData(rows, limit);
      return bytes > limit ? bytes + maxEntryBytes : bytes;
    };
    this.#options = options;
    this.#statements = new StatementCache({ name: 'orm', isUnasked: true, measure }, options);
    this.#memo = new RowMemo(options, this.#statements.cache.counters);
  }

  serveDriverRead(read: DriverRead): Promise<unknown> {
    const { engine, userCode } = this.#options;
    if (read.options.ctx || isInsideLoad()) return read.run();
    if (asksForCurrent(read.options)) {
      this.#statements.cache.counters.bypass(read.options.lockMode ? 'locking' : 'requested');
      return withoutCache(() => read.run());
    }
    const mayHit = engine.consistency.current === 'bounded' && !userCode.shapesConnections();
    const key = mayHit ? this.#memo.keyOf(read) : undefined;
    if (key === undefined) return read.run();
    const mapped = this.#memo.take(key, read, now());
    if (mapped !== undefined) return Promise.resolve(mapped);
    return this.#memo.run(key, read, (sources) => ({
      serveDriverRead: (inner) => inner.run(),
      serveStatement: (request) => this.serveStatement(request, sources),
    }));
  }

  async serveStatement(request: RowRequest, sources?: Source[]): Promise<Rows | undefined> {
    const { engine, userCode } = this.#options;
    if (!engine.isUsable || isInsideLoad()) return undefined;
    if (userCode.shapesConnections()) return this.noteSkipped(request.text, 'session-context');
    const { cache } = this.#statements;
    const startedAt = now();
    const statement = this.#statements.statementOf(request);
    const { sql, abort } = statement;
    const consistency = engine.consistency.current;

    let obstacle: Obstacle | undefined;
    if (consistency === 'bypass' || abort?.signal?.aborted) obstacle = { reason: 'requested' };
    else if (!cache.peek(sql)) obstacle = await this.#obstacleTo(statement);
    if (!obstacle && (consistency === 'strict' || !engine.freshness.allowsHit(startedAt))) {
      const proving =
        consistency === 'strict' ? engine.freshness.proveStrict() : engine.freshness.proveBounded(startedAt);
      if (!(await proving)) obstacle = { reason: 'unproven' };
    }
    if (obstacle) return this.#readUncached(request, statement, obstacle, startedAt);

    const entry = cache.peek(sql) ?? (this.#loads.has(sql) ? await this.#loadedByAnother(sql) : undefined);
    if (!entry) return unlessSilent(engine, startedAt, this.#load(statement, sources));
    sources?.push({ entry, wasHit: true });
    return copyData(cache.hit(sql, statement, entry));
  }

  /** Counts a read that the cache has no part in. */
  noteSkipped(text: string, reason: BypassReason): undefined {
    const { misses } = this.#options;
    this.#statements.cache.counters.bypass(reason);
    misses.count(misses.tallyOf(text), reason);
  }

  async #obstacleTo(statement: Statement): Promise<Obstacle | undefined> {
    const { analyser, views } = this.#options;
    if (statement.sql.length > LONGEST_SQL) return { reason: 'too-large' };
    const tally = this.#statements.tallyOf(statement);
    const blocked = this.#blocked.get(tally);
    if (blocked?.version === analyser.version && !views.lookFor(blocked.obstacle.table!))
      return blocked.obstacle;
    const obstacle =
      this.#unkept.get(statement.sql) ?? (await this.#statements.obstacleBeyondViews(statement));
    if (obstacle?.reason === 'unwatched-table')
      this.#blocked.set(tally, { version: analyser.version, obstacle });
    return obstacle ?? (statement.analysis().reads.length > 0 ? undefined : { reason: 'no-dependencies' });
  }

  #readUncached(
    request: RowRequest,
    statement: Statement,
    obstacle: Obstacle,
    startedAt: number,
  ): Promise<Rows> | undefined {
    const { engine, primary, userCode, misses } = this.#options;
    this.#statements.cache.counters.bypass(obstacle.reason);
    this.#statements.countObstacle(misses.tallyOf(request.text), obstacle);
    // A replica may be further behind than was promised.
    if (obstacle.reason === 'unproven' || engine.consistency.current !== 'bounded')
      return unlessSilent(engine, startedAt, runLogged(primary, statement, statement.abort));
    // The ORM's own way would call the hook a second time.
    return userCode.hasQueryHook() ? runLogged(request.connection, statement, statement.abort) : undefined;
  }

  /** It waits only for a while, since that load may hang on a connection that this caller would not have had. */
  async #loadedByAnother(sql: string): Promise<Entry | undefined> {
    const { sentAt, ended } = this.#loads.get(sql)!;
    await until(sentAt + this.#options.engine.patienceMs, ended).catch(ignore);
    return this.#statements.cache.peek(sql);
  }

  async #load(statement: Statement, sources: Source[] | undefined): Promise<Rows> {
    const { sql } = statement;
    const { cache } = this.#statements;
    const tally = this.#statements.tallyOf(statement);
    const countMiss = this.#statements.causeOfMiss(statement);
    const filling = cache.fillInline(sql, statement);
    const load = { sentAt: now(), ended: filling.catch(ignore) };
    this.#loads.set(sql, load);
    try {
      const { value, refusal } = await filling;
      tally.loadMs = now() - load.sentAt;
      sources?.push({ entry: undefined, wasHit: false });
      if (!refusal) {
        countMiss(tally);
        return copyData(value);
      }
      if (refusal === 'too-large' || refusal === 'not-plain-data') this.#unkept.set(sql, { reason: refusal });
      this.#statements.countObstacle(tally, { reason: refusal });
      return value;
    } finally {
      if (this.#loads.get(sql) === load) this.#loads.delete(sql);
    }
  }
}
