import { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import pg from 'pg';
import { classifyFailure, closedError } from '../errors.ts';
import { ignore } from '../support/deferred.ts';
import { detached } from '../support/detached.ts';
import { now, until } from '../support/time.ts';

export interface ConnectionSettings {
  readonly config: pg.ClientConfig;
  /** Runs once on each new connection. */
  readonly prepare?: (client: pg.ClientBase) => Promise<void>;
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

const GOODBYE_MS = 200;

/** Keeps hold of sockets, because pg's own `end()` waits for ever on one that has gone silent. */
export class Sockets {
  readonly #open = new Set<Duplex>();

  configure(config: pg.ClientConfig, role: string, timeoutMs: number): pg.ClientConfig {
    return {
      ...config,
      application_name: `leasehold:${role}`,
      keepAlive: true,
      connectionTimeoutMillis: timeoutMs,
      query_timeout: timeoutMs,
      stream: () => {
        const socket = config.stream?.() ?? new Socket();
        this.#open.add(socket);
        socket.once('close', () => this.#open.delete(socket));
        // We have said goodbye by then, and a peer that is cut off never will.
        socket.once('finish', () => socket.destroy());
        return socket;
      },
    };
  }

  /** Gives `goodbye` a moment, so that Postgres logs no lost connection, and then cuts what is left. */
  async close(goodbye: Promise<unknown>): Promise<void> {
    await until(now() + GOODBYE_MS, goodbye).catch(ignore);
    for (const socket of this.#open) socket.destroy();
  }
}

/** A small pool of our own, so that a busy ORM pool cannot starve us. No call on it can hang. */
export class Connections {
  readonly #sockets = new Sockets();
  readonly #pool: pg.Pool;
  readonly #timeoutMs: number;
  readonly #setUp = new WeakSet<object>();
  #closed = false;

  constructor(settings: ConnectionSettings, options: { role: string; size: number; timeoutMs: number }) {
    this.#timeoutMs = options.timeoutMs;
    this.#pool = new pg.Pool({
      ...this.#sockets.configure(settings.config, options.role, options.timeoutMs),
      min: 0,
      max: options.size,
      idleTimeoutMillis: 10_000,
      types: { getTypeParser: () => (text: string) => text },
      onConnect: settings.prepare,
    });
    // The pool drops a broken connection by itself, and the query that was on it rejects.
    this.#pool.on('error', ignore).on('connect', (client) => client.on('error', ignore));
  }

  readonly query: Query = (sql, values) => this.#withClient((query) => query(sql, values));

  /** Saves the planning, which is most of a small query. It leaves state on the session, so it is not for a pooler. */
  prepared(statement: NamedStatement, values: unknown[]): Promise<TextRow[]> {
    return this.#withClient(async (query, client) => {
      if (!this.#setUp.has(client)) await query(`set jit = off; set statement_timeout = ${this.#timeoutMs}`);
      this.#setUp.add(client);
      return query(statement, values);
    });
  }

  transaction<T>(work: (query: Query) => Promise<T>): Promise<T> {
    return this.#withClient(async (query) => {
      await query('begin isolation level read committed');
      const result = await work(query);
      await query('commit');
      return result;
    });
  }

  async close(): Promise<void> {
    if (this.#closed) return;
    this.#closed = true;
    await this.#sockets.close(this.#pool.end());
  }

  #withClient<T>(work: (query: Run, client: object) => Promise<T>): Promise<T> {
    return detached(async () => {
      let client: pg.PoolClient | undefined;
      try {
        const acquired = (client = await this.#pool.connect());
        const result = await work(async (sql, values) => {
          // Several statements give several results, and the last one is the answer.
          const results = [
            await acquired.query<TextRow>(typeof sql === 'string' ? { text: sql } : { ...sql }, values),
          ].flat();
          return results.at(-1)!.rows;
        }, acquired);
        client.release();
        return result;
      } catch (error) {
        // Discarding the connection also rolls back its transaction, and frees one that timed out.
        client?.release(true);
        throw this.#closed ? closedError() : classifyFailure(error);
      }
    });
  }
}

/** Runs a statement whose one row has one JSON column. */
export async function queryJson<T>(query: Query, sql: string, values?: unknown[]): Promise<T> {
  const [row] = await query(sql, values);
  return JSON.parse(Object.values(row!)[0] ?? 'null') as T;
}
