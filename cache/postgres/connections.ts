import { setMaxListeners } from 'node:events';
import pg from 'pg';
import {
  classifyFailure,
  closedError,
  driverCodeOf,
  messageOf,
  QUERY_CANCELED,
  unavailable,
} from '../errors.ts';
import { ignore } from '../support/deferred.ts';
import { detached } from '../support/detached.ts';
import { now, until } from '../support/time.ts';
import { unlessAborted } from '../support/unless-aborted.ts';
import { Disposal } from './disposal.ts';
import { USE_OWN_PATH } from './schema/constants.ts';
import { GOODBYE_MS, Sockets } from './sockets.ts';
import { type ConnectionConfig, mayRetryWithoutTls } from './url.ts';

export interface ConnectionSettings {
  readonly config: ConnectionConfig;
  /** Runs once on each new connection. */
  readonly prepare?: (client: pg.ClientBase) => Promise<void>;
  /** Closes every pool that is made with these settings. */
  readonly closing?: AbortSignal;
}

/** Every value comes as text, whatever type parsers the application has registered with pg. */
export type TextRow = Record<string, string | null>;
export type Query = (sql: string, values?: unknown[]) => Promise<TextRow[]>;

/** `name` must belong to this `text` alone. */
export interface NamedStatement {
  readonly name: string;
  readonly text: string;
}

type Run = (sql: string | NamedStatement, values?: unknown[]) => Promise<TextRow[]>;

/** A serializable reader of the journal could make the application's transactions fail. */
const ISOLATION = 'isolation level read committed';
/** A prepared statement is unknown, or known already: the session is not ours alone after all. */
const SESSION_SHARED = ['26000', '42P05'];

/**
 * A small pool of our own, so that a busy ORM pool cannot starve us. No call on it can hang. Each call is one
 * transaction that brings its own settings, so it depends on no default and leaves nothing behind in a pooler.
 */
export class Connections {
  readonly #sockets = new Sockets();
  readonly #settings: ConnectionSettings;
  readonly #pool: pg.Pool;
  readonly #disposal: Disposal;
  readonly #timeoutMs: number;
  readonly #localSettings: string;
  readonly #setUp = new WeakSet<pg.PoolClient>();
  readonly #givingUp = new AbortController();
  readonly #closeSoon = (): void => void this.close();
  #closing: Promise<void> | undefined;
  #mayPrepare = true;

  constructor(settings: ConnectionSettings, options: { role: string; size: number; timeoutMs: number }) {
    const { role, size, timeoutMs } = options;
    this.#settings = settings;
    this.#timeoutMs = timeoutMs;
    this.#localSettings = [
      // The server's own limit also holds where a cancel is lost, or this process is killed.
      `set local statement_timeout = ${Math.min(Math.ceil(timeoutMs), 2 ** 31 - 1)}`,
      'set local jit = off',
      USE_OWN_PATH,
    ].join('; ');
    this.#disposal = new Disposal(settings.config, timeoutMs);
    this.#pool = new pg.Pool({
      ...this.#sockets.configure(settings.config, role, timeoutMs),
      // pg's own limit cuts the socket, and would leave the backend behind.
      query_timeout: undefined,
      pipeline: true,
      min: 0,
      max: size,
      idleTimeoutMillis: 10_000,
      types: { getTypeParser: () => (text: string) => text },
      onConnect: undefined,
    });
    // The pool drops a broken connection by itself, and the query that was on it rejects.
    this.#pool.on('error', ignore).on('connect', (client) => client.on('error', ignore));
    setMaxListeners(0, this.#givingUp.signal);
    settings.closing?.addEventListener('abort', this.#closeSoon);
  }

  readonly query: Query = (sql, values) =>
    values?.length
      ? this.#queryWithValues(sql, values)
      : this.#withClient((run) => run(`set transaction ${ISOLATION}; ${this.#localSettings}; ${sql}`));

  /** Saves the planning, which is most of a small query. It leaves state on the session, so it is not for a pooler. */
  prepared(statement: NamedStatement, values: unknown[]): Promise<TextRow[]> {
    return this.#queryWithValues(statement, values);
  }

  /** Resolves to undefined once a pooler has shown itself: run the statement unprepared then. */
  async tryPrepared(statement: NamedStatement, values: unknown[]): Promise<TextRow[] | undefined> {
    if (!this.#mayPrepare) return undefined;
    return this.prepared(statement, values).catch((error: unknown) => {
      if (!SESSION_SHARED.includes(driverCodeOf(error))) throw error;
      this.#mayPrepare = false;
      return undefined;
    });
  }

  transaction<T>(work: (query: Query) => Promise<T>): Promise<T> {
    return this.#withClient(async (run) => {
      await run(`begin ${ISOLATION}, read write; ${this.#localSettings}`);
      const result = await work(run);
      await run('commit');
      return result;
    });
  }

  close(): Promise<void> {
    return (this.#closing ??= this.#close());
  }

  async #close(): Promise<void> {
    this.#settings.closing?.removeEventListener('abort', this.#closeSoon);
    const ended = this.#pool.end();
    await until(now() + GOODBYE_MS, ended).catch(ignore);
    this.#givingUp.abort();
    // The calls that this has rejected now hand their connections in.
    await until(now(), ended).catch(ignore);
    await this.#disposal.hurry();
    await this.#sockets.close(ended);
  }

  /** A statement with values cannot share its text with others. The three are sent together, in one round trip. */
  #queryWithValues(sql: string | NamedStatement, values: unknown[]): Promise<TextRow[]> {
    return this.#withClient(async (run) => {
      const steps = [run(`begin ${ISOLATION}; ${this.#localSettings}`), run(sql, values), run('commit')];
      await Promise.allSettled(steps);
      return (await Promise.all(steps))[1]!;
    });
  }

  #withClient<T>(work: (run: Run) => Promise<T>): Promise<T> {
    return detached(async () => {
      let client: pg.PoolClient | undefined;
      try {
        const acquired = (client = await this.#connect());
        if (!this.#setUp.has(client)) await this.#inTime(this.#settings.prepare?.(client));
        this.#setUp.add(client);
        const result = await work(async (sql, values) => {
          const statement = typeof sql === 'string' ? { text: sql } : { ...sql };
          // Several statements give several results, and the last one is the answer.
          return [await this.#inTime(acquired.query<TextRow>(statement, values))].flat().at(-1)!.rows;
        });
        client.release();
        return result;
      } catch (error) {
        // Ending the connection also rolls back its transaction. The caller does not wait for that.
        if (client) void this.#disposal.dispose(client).then(() => client!.release(true));
        if (this.#closing) throw closedError();
        throw driverCodeOf(error) === QUERY_CANCELED
          ? unavailable(messageOf(error), error)
          : classifyFailure(error);
      }
    });
  }

  #connect(): Promise<pg.PoolClient> {
    return this.#pool.connect().catch((error: unknown) => {
      if (!mayRetryWithoutTls(this.#settings.config, error)) throw error;
      this.#pool.options.ssl = false;
      return this.#pool.connect();
    });
  }

  #inTime<T>(step: T | Promise<T>): Promise<T> {
    const timedOut = (): Error => new Error('Query read timeout');
    return until(
      now() + this.#timeoutMs,
      unlessAborted(this.#givingUp.signal, Promise.resolve(step)),
      timedOut,
    );
  }
}

/** Runs a statement whose one row has one JSON column. */
export async function queryJson<T>(query: Query, sql: string, values?: unknown[]): Promise<T> {
  const [row] = await query(sql, values);
  return JSON.parse(Object.values(row!)[0] ?? 'null') as T;
}
