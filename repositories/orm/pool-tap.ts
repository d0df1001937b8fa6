import { AsyncLocalStorage } from 'node:async_hooks';
import type { EntityManager } from '@mikro-orm/postgresql';
import type pg from 'pg';
import { sendAndAsk, settledStatusOf } from './commit-question.ts';
import { override, undoAll } from './override.ts';
import { type GuardOptions, guardPool } from './pool-guard.ts';

export interface PoolHandlers {
  readonly guard: GuardOptions;
  /** The ORM has made a new pool, as after `orm.reconnect()`, and has not used it yet. */
  onReconnect(isSameDatabase: boolean): void;
  /** A connection has entered a transaction or left one, whoever began it. */
  onTransaction(change: 1 | -1): void;
  /** As `reachOf` says. Only a commit of statements that all have a reach is asked for its `lastWrite`. */
  reachOf(sql: string): 'write' | 'none' | undefined;
  /** False where a transaction pooler may be in between. */
  hasOwnSessions(): boolean;
  /** A statement has committed, or left its connection outside any transaction. Its caller waits for what this returns. */
  afterStatement(sql: string, command: string, lastWrite: string | undefined): Promise<void> | undefined;
}

interface PoolMaker {
  createKyselyDialect(overrides?: { onPoolCreated?(pool: pg.Pool): unknown }): unknown;
}

interface Cursor {
  readonly text: string;
  close(...args: unknown[]): Promise<void> | undefined;
}

/** A text with several statements has a result for each. */
type Results = pg.QueryResult | pg.QueryResult[];

type Refusal = (firstError: unknown) => Error;

const READ_ONLY_BEGIN = /^start transaction[a-z ,]* read only/;

const refusals = new AsyncLocalStorage<Refusal>();

/**
 * Postgres answers the COMMIT of a failed transaction with ROLLBACK, which Kysely takes for success.
 * Failing beneath Kysely leaves its transaction open for the caller's rollback, as any failed commit does.
 */
export function refusingFalseCommit(send: () => Promise<void>, refusal: Refusal): Promise<void> {
  return refusals.run(refusal, send);
}

/** Follows the ORM from pool to pool, and sees the statements that reach one past its connection, as Kysely's do. */
export function tapPools(em: EntityManager, firstPool: pg.Pool, handlers: PoolHandlers): () => void {
  const home = addressOf(firstPool.options);
  let untapPool = tapPool(firstPool, handlers);
  return undoAll([
    () => untapPool(),
    // Every pool is made here, whether by `connect()` or by `getClient()` on an ORM that was closed.
    override(
      em.getConnection('write') as unknown as PoolMaker,
      'createKyselyDialect',
      (original) => (overrides) =>
        original({
          ...overrides,
          onPoolCreated(pool) {
            handlers.onReconnect(addressOf(pool.options) === home);
            untapPool();
            untapPool = tapPool(pool, handlers);
            return overrides?.onPoolCreated?.(pool);
          },
        }),
    ),
  ]);
}

function tapPool(pool: pg.Pool, handlers: PoolHandlers): () => void {
  const tapped = new Map<pg.PoolClient, () => void>();
  const tap = (client: pg.PoolClient): void => {
    if (!tapped.has(client)) tapped.set(client, tapClient(client, handlers));
  };
  const untap = (client: pg.PoolClient): void => {
    tapped.get(client)?.();
    tapped.delete(client);
  };
  guardPool(pool, handlers.guard);
  pool.on('acquire', tap).on('remove', untap);
  return () => {
    pool.off('acquire', tap).off('remove', untap);
    for (const client of tapped.keys()) untap(client);
  };
}

function tapClient(client: pg.PoolClient, handlers: PoolHandlers): () => void {
  let isInTransaction = false;
  let firstError: unknown;
  let isWorthAsking = false;

  function note(isInside: boolean): void {
    if (isInside !== isInTransaction) handlers.onTransaction(isInside ? 1 : -1);
    isInTransaction = isInside;
  }

  /** Takes note of a statement, and says whether it is a commit that can tell what it wrote. */
  function admit(sql: string): boolean {
    const status = settledStatusOf(client);
    if (sql === 'commit') return isWorthAsking && status === 'T';
    if (status === 'I') isWorthAsking = !READ_ONLY_BEGIN.test(sql);
    const reach = isWorthAsking ? handlers.reachOf(sql) : undefined;
    isWorthAsking = reach !== undefined;
    return reach === 'write' && status === 'I';
  }

  function afterReply(sql: string, results?: Results, lastWrite?: string): Promise<void> | undefined {
    const command = Array.isArray(results) ? '' : (results?.command ?? '');
    const refusal = command === 'ROLLBACK' && sql === 'commit' ? refusals.getStore() : undefined;
    const cause = firstError;
    firstError = undefined;
    note(client.getTransactionStatus?.() !== 'I');
    if (refusal) throw refusal(cause);
    // COMMIT AND CHAIN begins the next transaction at once.
    const hasCommitted = Array.isArray(results)
      ? results.some((one) => one.command === 'COMMIT')
      : command === 'COMMIT';
    return isInTransaction && !hasCommitted ? undefined : handlers.afterStatement(sql, command, lastWrite);
  }

  return undoAll([
    () => note(false),
    override(client as { query(...args: unknown[]): unknown }, 'query', (query) => (...args) => {
      const [given] = args;
      const sql = typeof given === 'string' ? given : (given as { text?: unknown } | undefined)?.text;
      if (typeof sql !== 'string') {
        isWorthAsking = false;
        return query(...args);
      }
      if (admit(sql) && isPlainText(args)) {
        return sendAndAsk(
          client,
          query as (sql: string) => Promise<unknown>,
          sql,
          handlers.hasOwnSessions(),
        ).then(({ result, lastWrite }) => afterReply(sql, result, lastWrite)?.then(() => result) ?? result);
      }
      const answer = query(...args);
      if (isCursor(answer)) {
        // Its statement commits when the last row is read or the reader gives up, and Kysely closes it after either.
        override(
          answer,
          'close',
          (close) =>
            (...rest) =>
              close(...rest)?.then(() => afterReply(sql)),
        );
      }
      if (!(answer instanceof Promise)) return answer;
      return answer.then(
        (result: Results) => afterReply(sql, result)?.then(() => result) ?? result,
        (error: unknown) => {
          firstError ??= error;
          throw error;
        },
      );
    }),
  ]);
}

/** A statement with values cannot share its message with others. */
function isPlainText([text, values = [], ...rest]: readonly unknown[]): boolean {
  return typeof text === 'string' && Array.isArray(values) && values.length === 0 && rest.length === 0;
}

function isCursor(answer: unknown): answer is Cursor {
  return typeof (answer as Partial<Cursor> | undefined)?.close === 'function';
}

/** What decides which tables a connection reaches. A user and a password may be rotated. */
function addressOf({ connectionString, host, port, database, options }: pg.PoolConfig): string {
  return JSON.stringify([
    connectionString?.replace(/\/\/[^/]*@/, '//'),
    host,
    Number(port),
    database,
    options,
  ]);
}
