import { classifyFailure, closedError, LeaseholdError, messageOf } from './errors.ts';
import { ChangeFeed } from './freshness/change-feed.ts';
import { Freshness } from './freshness/freshness.ts';
import { Lease } from './freshness/lease.ts';
import { Listener } from './freshness/listener.ts';
import { maintain } from './freshness/maintenance.ts';
import { isSeen, NO_POSITION, spellToken } from './freshness/token.ts';
import { WatchedTables } from './freshness/watched-tables.ts';
import { FillFence } from './memory/fill-fence.ts';
import { type Entry, MemoryTier } from './memory/memory-tier.ts';
import {
  Connections,
  type ConnectionSettings,
  type NamedStatement,
  type Query,
  type TextRow,
} from './postgres/connections.ts';
import { Installer } from './postgres/installer.ts';
import type { Requirement } from './postgres/requirement.ts';
import { currentSchema, journalSchema } from './postgres/schema-checks.ts';
import type { TableRequest } from './postgres/table-request.ts';
import { DefaultConsistency } from './reading/consistency.ts';
import type { CacheContext } from './reading/context.ts';
import { Counters, sumStats } from './reading/counters.ts';
import type { CacheDefinition } from './reading/definition.ts';
import { ReadThrough } from './reading/read-through.ts';
import { RedisStore } from './redis/redis-store.ts';
import { RedisTier } from './redis/redis-tier.ts';
import { keepResharing } from './redis/resharing.ts';
import { Reporter } from './reporter.ts';
import type { CacheSettings } from './settings.ts';
import type { Health, Stats } from './status.ts';
import { detached } from './support/detached.ts';
import { getOrCreate } from './support/maps.ts';
import { now, until } from './support/time.ts';
import { type Tag, wholeTableChange } from './tags.ts';

/** Two heartbeats can be late before the lease lapses. */
const HEARTBEATS_PER_LEASE = 3;
const LONGEST_PATIENCE_MS = 1000;
const WORK_CONNECTIONS = 4;

/** Builds the cache's parts, and starts and stops them. */
export class CacheEngine implements CacheContext {
  readonly freshness: Freshness;
  readonly feed: ChangeFeed;
  readonly tables: WatchedTables;
  readonly fence = new FillFence();
  readonly consistency = new DefaultConsistency();
  readonly memory: MemoryTier;
  readonly reporter: Reporter;
  readonly auditRate: number;
  readonly timeoutMs: number;
  readonly maxStalenessMs: number;
  /** How long a read waits for something that it can do without. */
  readonly patienceMs: number;
  /** Runs on our own connections, apart from the ORM's and from the catch-up's. */
  readonly query: Query;
  redis: RedisTier | undefined;
  readonly #installer: Installer;
  readonly #settings: CacheSettings;
  readonly #lease: Lease;
  readonly #listener: Listener;
  readonly #feedPool: Connections;
  readonly #workPool: Connections;
  readonly #counters = new Map<string, Counters>();
  readonly #cachesByPrefix = new Map<string, { reshare(entries: readonly Entry[]): Promise<void> }>();
  readonly #closing = new AbortController();
  /** Why no read may be answered for now. */
  #suspension: string | undefined;
  #prefixes = 0;

  private constructor(connection: ConnectionSettings, settings: CacheSettings) {
    const { timeoutMs, maxStalenessMs } = settings;
    const feedPool = new Connections(connection, { role: 'catch-up', size: 1, timeoutMs });
    const workPool = new Connections(connection, { role: 'work', size: WORK_CONNECTIONS, timeoutMs });
    const reporter = (this.reporter = new Reporter(connection.config.database ?? '', settings.logger));
    this.#installer = new Installer({
      connection: { ...connection, closing: this.#closing.signal },
      mode: settings.install,
      timeoutMs,
      reporter,
      assertUsable: () => this.assertUsable(),
    });
    this.#settings = settings;
    this.#feedPool = feedPool;
    this.#workPool = workPool;
    this.#lease = new Lease(maxStalenessMs);
    this.query = workPool.query;
    this.auditRate = settings.auditRate;
    this.timeoutMs = timeoutMs;
    this.maxStalenessMs = maxStalenessMs;
    this.patienceMs = Math.min(timeoutMs / 2, LONGEST_PATIENCE_MS);
    this.memory = new MemoryTier(settings);
    this.tables = new WatchedTables(reporter);
    this.feed = new ChangeFeed({
      query: feedPool.query,
      tables: this.tables,
      lease: this.#lease,
      reporter,
      heartbeatMs: maxStalenessMs / HEARTBEATS_PER_LEASE,
      pollIntervalMs: settings.pollIntervalMs,
      onChange: (tags) => this.#evict(tags),
      setMuted: (isMuted) => this.#listener.setMuted(isMuted),
    });
    this.freshness = new Freshness(this.#lease, this.feed, this.patienceMs);
    this.#listener = new Listener({
      config: connection.config,
      url: settings.listenUrl,
      query: this.query,
      reporter,
      timeoutMs,
      probeWaitMs: LONGEST_PATIENCE_MS,
      onRing: () => this.feed.ring(),
    });
  }

  static start(
    connection: ConnectionSettings,
    settings: CacheSettings,
    tables: readonly TableRequest[],
  ): Promise<CacheEngine> {
    return detached(async () => {
      const engine = new CacheEngine(connection, settings);
      try {
        await engine.watch(tables, [journalSchema, currentSchema]);
        await Promise.all([engine.#listener.start(), engine.#startRedis()]);
        void maintain(engine.query, settings.journalRetentionMs, engine.reporter, engine.#closing.signal);
        return engine;
      } catch (error) {
        await engine.close();
        throw error;
      }
    });
  }

  /** Meets `prerequisites`, puts triggers on `tables`, and resolves once their entries can be cached. */
  async watch(tables: readonly TableRequest[], prerequisites: readonly Requirement[] = []): Promise<void> {
    this.assertUsable();
    await this.#installer.install(prerequisites, tables);
    for (const table of tables) this.tables.add(table);
    await this.sync();
  }

  /**
   * The first packed cache keeps its ids as they are, which saves its hits a concatenation.
   * Those ids must therefore not start with NUL, as all other keys do.
   */
  createCache<Key, Value>(definition: CacheDefinition<Key, Value>): ReadThrough<Key, Value> {
    const prefix = definition.packer && !this.#cachesByPrefix.has('') ? '' : this.createPrefix();
    const cache = new ReadThrough(definition, this, this.countersOf(definition.name), prefix);
    this.#cachesByPrefix.set(prefix, cache);
    return cache;
  }

  get hasOwnSessions(): boolean {
    return this.#listener.provesOwnSessions;
  }

  /** Resolves to undefined where there may be a transaction pooler in between: run the statement unprepared then. */
  async tryPrepared(statement: NamedStatement, values: unknown[]): Promise<TextRow[] | undefined> {
    return this.hasOwnSessions ? this.#workPool.tryPrepared(statement, values) : undefined;
  }

  createPrefix(): string {
    return `\0${this.#prefixes++}\0`;
  }

  countersOf(name: string): Counters {
    return getOrCreate(this.#counters, name, () => new Counters(this.reporter.database, name));
  }

  /** A little early, since a timer fires late and the promise is "within". */
  deadlineFrom(time: number): number {
    return time + this.timeoutMs - Math.min(this.timeoutMs / 20, 50);
  }

  databaseTime(): number {
    return now() + this.feed.clockOffsetMs;
  }

  withinTimeout<T>(work: Promise<T>): Promise<T> {
    return until(this.deadlineFrom(now()), work);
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

  get isUsable(): boolean {
    return !this.#closing.signal.aborted && this.#suspension === undefined;
  }

  assertUsable(): void {
    if (this.#closing.signal.aborted) throw closedError();
    if (this.#suspension !== undefined) throw new LeaseholdError('UNAVAILABLE', this.#suspension);
  }

  /** Makes every read fail with this message, until it is called with none. */
  suspend(message: string | undefined): void {
    if (message === this.#suspension) return;
    this.#suspension = message;
    this.#lease.isSuspended = message !== undefined;
    // A load that was under way at either moment may have read what it should not.
    this.#evict(this.tables.all().flatMap(({ id }) => wholeTableChange(id)));
  }

  async sync(): Promise<void> {
    this.assertUsable();
    return this.freshness.sync(this.deadlineFrom(now()));
  }

  /** Stands for all that has been applied here. That includes this process's own commits, unless it cannot tell. */
  tokenNow(): string {
    const followsOwnCommits = this.tables.size > 0 && this.#lease.covers(now());
    return followsOwnCommits ? spellToken(this.feed) : NO_POSITION;
  }

  /** A miss or a transaction may have seen more than the feed has, so it catches up first. */
  async token(): Promise<string> {
    await this.sync();
    return spellToken(this.feed);
  }

  hasSeen(token: unknown): boolean {
    return this.isUsable && isSeen(token, this.feed);
  }

  stats(): Stats {
    return {
      ...sumStats([...this.#counters.values()]),
      caches: Object.fromEntries([...this.#counters].map(([name, counters]) => [name, sumStats([counters])])),
      ...this.memory.usage,
      ...this.feed.counts,
      leaseAgeMs: this.#lease.ageMs,
    };
  }

  async health(): Promise<Health> {
    const problems: string[] = [];
    await this.sync().catch((error: unknown) => problems.push(messageOf(error)));
    const ready = problems.length === 0;
    const listener = this.#listener.state;
    const redis = this.redis ? (this.redis.available ? 'up' : 'down') : 'off';
    if (listener !== 'listening')
      problems.push(`The listener is ${listener}, so changes wait for the heartbeat.`);
    if (redis === 'down') problems.push('Redis does not answer, so misses go to Postgres.');
    for (const { id, shape, isView } of this.tables.all()) {
      if (shape?.fault && !isView) problems.push(`${id} is not cached: ${shape.fault.message}.`);
    }
    return { ready, listener, redis, problems };
  }

  async close(): Promise<void> {
    this.#lease.revoke(Infinity);
    this.#closing.abort();
    this.feed.close();
    this.memory.clear();
    await Promise.all([
      this.#listener.close(),
      this.redis?.close(),
      this.#feedPool.close(),
      this.#workPool.close(),
      this.#installer.finished(),
    ]);
  }

  #evict(tags: readonly Tag[]): void {
    this.fence.record(tags);
    this.memory.evict(tags);
  }

  async #startRedis(): Promise<void> {
    const { redis, redisSecret: secret, redisTimeoutMs, journalRetentionMs } = this.#settings;
    if (redis === undefined) return;
    const { query, tables, reporter } = this;
    const store = await RedisStore.open(redis, Math.min(redisTimeoutMs, this.patienceMs), reporter);
    this.redis = new RedisTier({ store, secret, ttlMs: journalRetentionMs, query, tables, reporter });
    void keepResharing({
      everyMs: journalRetentionMs / 2,
      signal: this.#closing.signal,
      liveEntries: () => this.memory.live(() => this.databaseTime()),
      reshare: (entries) => {
        const byPrefix = new Map<string, Entry[]>();
        for (const entry of entries) {
          getOrCreate(byPrefix, entry.key.slice(0, entry.key.indexOf('\0', 1) + 1), () => []).push(entry);
        }
        return Promise.all(
          [...byPrefix].map(async ([prefix, own]) => this.#cachesByPrefix.get(prefix)?.reshare(own)),
        );
      },
    });
  }
}
