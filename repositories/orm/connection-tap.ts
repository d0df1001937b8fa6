import { EventType, type TransactionEventBroadcaster } from '@mikro-orm/core';
import type { EntityManager } from '@mikro-orm/postgresql';
import { LeaseholdError } from '../../cache/errors.ts';
import { awaitingPostgres } from '../../cache/reading/wait-budget.ts';
import type { AskedSql } from './final-sql.ts';
import { override, undoAll } from './override.ts';
import { isInsideLoad } from './pool-guard.ts';
import { type BeginOptions, noteBegin, noteEnding } from './transaction-handles.ts';
import type { OrmConnection, TransactionHandle } from './types.ts';

export interface Execution {
  /** With placeholders. */
  readonly sql: string;
  readonly ctx: TransactionHandle | undefined;
  /** Set where its caller wants rows. */
  readonly asRows?: RowRequest;
}

export interface RowRequest extends AskedSql {
  readonly onlyFirst: boolean;
  /** The primary or a replica. */
  readonly connection: OrmConnection;
}

/** A commit or a rollback in its three steps, so that work can go between the statement and the ORM's events. */
export interface Ending {
  before(): Promise<void>;
  send(): Promise<void>;
  after(): Promise<void>;
}

/** Runs the statement in the given transaction, or in none. */
export type Proceed<Result = Promise<unknown>> = (ctx: TransactionHandle | undefined) => Result;

/** The calls that every statement of the ORM passes through, with the way to let each go on. */
export interface StatementHandlers {
  execute(execution: Execution, proceed: Proceed): Promise<unknown>;
  stream(execution: Execution, proceed: Proceed<AsyncIterable<unknown>>): AsyncIterable<unknown>;
  /** A dump has any number of statements, and runs in no transaction. */
  executeDump(proceed: () => Promise<void>): Promise<void>;
  /** Its statement passes `execute` too, but there a function that writes looks like a read. */
  callRoutine(ctx: TransactionHandle | undefined, proceed: () => Promise<unknown>): Promise<unknown>;
}

export interface TransactionHandlers {
  begin(
    options: BeginOptions,
    proceed: (options: BeginOptions) => Promise<TransactionHandle>,
  ): Promise<TransactionHandle>;
  commit(ctx: TransactionHandle, ending: Ending): Promise<void>;
  rollback(ctx: TransactionHandle, ending: Ending): Promise<void>;
}

interface Tappable {
  execute(
    query: unknown,
    params?: unknown,
    method?: string,
    ctx?: TransactionHandle,
    log?: object,
  ): Promise<unknown>;
  stream(
    query: unknown,
    params?: unknown,
    ctx?: TransactionHandle,
    ...rest: unknown[]
  ): AsyncIterable<unknown>;
  executeDump(dump: string): Promise<void>;
  callRoutine(routine: unknown, args: unknown, ctx?: TransactionHandle): Promise<unknown>;
  begin(options?: BeginOptions): Promise<TransactionHandle>;
  commit(ctx: TransactionHandle, events?: TransactionEventBroadcaster, log?: object): Promise<void>;
  rollback(ctx: TransactionHandle, events?: TransactionEventBroadcaster, log?: object): Promise<void>;
}

interface TappableDriver {
  readonly replicas: readonly OrmConnection[];
  getConnection(type?: 'read' | 'write'): OrmConnection;
  convertException(error: Error): Error;
}

const EVENTS = {
  commit: { before: EventType.beforeTransactionCommit, after: EventType.afterTransactionCommit },
  rollback: { before: EventType.beforeTransactionRollback, after: EventType.afterTransactionRollback },
} as const;

/**
 * Puts the handlers between the ORM and its connections, and returns the way to take them out.
 * MikroORM's events would not do: native writes fire none, and a fork can have its own event manager.
 */
export function tapConnections(
  em: EntityManager,
  statements: StatementHandlers,
  transactions: TransactionHandlers,
): () => void {
  const driver = em.getDriver() as unknown as TappableDriver;
  const connections = [em.getConnection('write'), ...driver.replicas] as unknown as Tappable[];
  return undoAll([
    ...connections.flatMap((connection) => tapStatements(connection, statements)),
    ...connections.flatMap((connection) => tapTransactions(connection, transactions)),
    override(driver, 'getConnection', (original) => (type) => original(isInsideLoad() ? 'write' : type)),
    // The driver would turn our errors into its own, and lose their class.
    override(
      driver,
      'convertException',
      (original) => (error) => (error instanceof LeaseholdError ? error : original(error)),
    ),
  ]);
}

function tapStatements(connection: Tappable, handlers: StatementHandlers): (() => void)[] {
  return [
    override(
      connection,
      'execute',
      (original) =>
        (query, params = [], method = 'all', ctx, loggerContext) => {
          const text = sqlOf(query);
          const onlyFirst = method === 'get';
          const asRows =
            onlyFirst || method === 'all'
              ? {
                  text,
                  query,
                  params,
                  loggerContext,
                  onlyFirst,
                  connection: connection as unknown as OrmConnection,
                }
              : undefined;
          return awaitingPostgres(() =>
            handlers.execute({ sql: text, ctx, asRows }, (inside) =>
              original(query, params, method, inside, loggerContext),
            ),
          );
        },
    ),
    override(
      connection,
      'stream',
      (original) =>
        (query, params, ctx, ...rest) =>
          handlers.stream({ sql: sqlOf(query), ctx }, (inside) => original(query, params, inside, ...rest)),
    ),
    override(connection, 'executeDump', (original) => (dump) => handlers.executeDump(() => original(dump))),
    override(
      connection,
      'callRoutine',
      (original) => (routine, args, ctx) => handlers.callRoutine(ctx, () => original(routine, args, ctx)),
    ),
  ];
}

function tapTransactions(connection: Tappable, handlers: TransactionHandlers): (() => void)[] {
  return [
    override(
      connection,
      'begin',
      (original) =>
        (options = {}) =>
          awaitingPostgres(() =>
            handlers.begin(options, async (settled) => noteBegin(await original(settled), settled)),
          ),
    ),
    ...(['commit', 'rollback'] as const).map((name) =>
      override(
        connection,
        name,
        (original) => (ctx, events, log) =>
          awaitingPostgres(() =>
            handlers[name](ctx, {
              before: async () => events?.dispatchEvent(EVENTS[name].before, ctx),
              send() {
                noteEnding(ctx, name);
                return original(ctx, undefined, log);
              },
              after: async () => events?.dispatchEvent(EVENTS[name].after, ctx),
            }),
          ),
      ),
    ),
  ];
}

/** A raw fragment and a native query builder carry their SQL inside. */
function sqlOf(query: unknown): string {
  if (typeof query === 'string') return query;
  const carrier = query as { sql?: string; compile?(): { sql: string } };
  return carrier.sql ?? carrier.compile?.().sql ?? '';
}
