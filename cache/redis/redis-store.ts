import { setTimeout as sleep } from 'node:timers/promises';
import { LeaseholdError, messageOf } from '../errors.ts';
import type { Reporter } from '../reporter.ts';
import { ignore } from '../support/deferred.ts';
import { detached } from '../support/detached.ts';
import { getOrCreate } from '../support/maps.ts';
import { backoffMs, now, until } from '../support/time.ts';

/** What Leasehold uses of an ioredis `Redis` or `Cluster`. Spelled out so that our types do not need ioredis. */
export interface RedisClient {
  readonly isCluster: boolean;
  ping(): Promise<unknown>;
  mgetBuffer(keys: string[]): Promise<(Buffer | null)[]>;
  pipeline(commands: unknown[][]): { exec(): Promise<[Error | null, unknown][] | null> };
}

interface OwnClient extends RedisClient {
  disconnect(): void;
}

/** The first ping includes connecting, and is worth a longer wait: it decides whether a new process starts warm. */
const FIRST_PING_MS = 1000;
/** Writes that Redis has not confirmed wait in our heap, so past this many we skip them. */
const MAX_UNCONFIRMED_WRITES = 20_000;

async function connect(url: string): Promise<OwnClient> {
  const { Redis } = await import('ioredis').catch((cause: unknown) => {
    throw new LeaseholdError('INVALID_OPTION', 'The redis option needs ioredis. Run: npm install ioredis', {
      cause,
    });
  });
  const client = new Redis(url, {
    // Commands fail with each lost connection, so the offline queue cannot grow.
    maxRetriesPerRequest: 0,
    autoResendUnfulfilledCommands: false,
    socketTimeout: 5000,
    disconnectTimeout: 100,
    retryStrategy: (attempt: number) => backoffMs(attempt, 50, 2000),
  });
  return client.on('error', ignore);
}

/** Bytes in Redis, behind a breaker. No call rejects, and none waits while Redis is known to be failing. */
export class RedisStore {
  available = false;
  readonly #client: RedisClient;
  readonly #ownClient: OwnClient | undefined;
  readonly #timeoutMs: number;
  readonly #reporter: Reporter;
  readonly #closing = new AbortController();
  readonly #writes = new Set<Promise<unknown>>();
  #unconfirmed = 0;

  private constructor(
    client: RedisClient,
    ownClient: OwnClient | undefined,
    timeoutMs: number,
    reporter: Reporter,
  ) {
    this.#client = client;
    this.#ownClient = ownClient;
    this.#timeoutMs = timeoutMs;
    this.#reporter = reporter;
  }

  static async open(redis: string | RedisClient, timeoutMs: number, reporter: Reporter): Promise<RedisStore> {
    const ownClient = typeof redis === 'string' ? await connect(redis) : undefined;
    const store = new RedisStore(ownClient ?? (redis as RedisClient), ownClient, timeoutMs, reporter);
    store.available = true;
    await store.#attempt(() => store.#client.ping(), Math.max(timeoutMs, FIRST_PING_MS));
    return store;
  }

  async getMany(keys: readonly string[]): Promise<Map<string, Buffer>> {
    const found = new Map<string, Buffer>();
    const read = async (group: string[]): Promise<void> => {
      const values = await this.#client.mgetBuffer(group);
      values.forEach((value, position) => value && found.set(group[position]!, value));
    };
    await this.#attempt(() => Promise.all(this.#bySlot(keys).map(read)), this.#timeoutMs);
    return found;
  }

  async setMany(values: ReadonlyMap<string, Buffer>, ttlMs: number): Promise<void> {
    if (this.#unconfirmed > MAX_UNCONFIRMED_WRITES) return;
    const write = async (group: string[]): Promise<void> => {
      const replies = await this.#client
        .pipeline(group.map((key) => ['set', key, values.get(key), 'PX', ttlMs]))
        .exec();
      const refusal = replies?.find(([error]) => error)?.[0];
      if (refusal) throw refusal;
    };
    // No read waits for a write, so it can be given longer.
    const written = this.#attempt(
      () => Promise.all(this.#bySlot([...values.keys()]).map(write)),
      4 * this.#timeoutMs,
    );
    this.#writes.add(written);
    this.#unconfirmed += values.size;
    await written;
    this.#unconfirmed -= values.size;
    this.#writes.delete(written);
  }

  /** Lets the last writes land, for the process that follows. A client that the user passed in stays open. */
  async close(): Promise<void> {
    this.#closing.abort();
    await Promise.all(this.#writes);
    this.available = false;
    this.#ownClient?.disconnect();
  }

  #bySlot(keys: readonly string[]): string[][] {
    const groups = new Map<string, string[]>();
    for (const key of keys) {
      getOrCreate(groups, this.#client.isCluster ? key.slice(0, key.indexOf('}')) : '', () => []).push(key);
    }
    return [...groups.values()];
  }

  async #attempt(command: () => Promise<unknown>, timeoutMs: number): Promise<void> {
    if (!this.available) return;
    try {
      await until(now() + timeoutMs, command(), () => new Error(`no reply in ${timeoutMs} ms`));
    } catch (error) {
      if (!this.available) return;
      this.available = false;
      // Only the message: an ioredis error carries its command, which may be AUTH.
      this.#reporter.warn(
        'REDIS_UNAVAILABLE',
        `Misses go to Postgres until Redis is back: ${messageOf(error)}`,
      );
      void detached(() => this.#awaitRecovery());
    }
  }

  /** The trial is a ping of our own, so that no read pays for finding out. */
  async #awaitRecovery(): Promise<void> {
    const { signal } = this.#closing;
    for (let attempt = 0; !this.available && !signal.aborted; attempt++) {
      try {
        await sleep(backoffMs(attempt, 500, 4000), undefined, { signal });
        await until(now() + this.#timeoutMs, this.#client.ping());
        this.available = !signal.aborted;
      } catch {
        // Still down, or closing.
      }
    }
  }
}
