import { EventType, type TransactionEventBroadcaster } from '@mikro-orm/core';
import type { EntityManager } from '@mikro-orm/postgresql';
import { LeaseholdError } from '../../cache/errors.ts';
import { override } from './override.ts';
import { guardPool, isInsideLoad } from './pool-guard.ts';
import type { TransactionHandle } from './types.ts';

export type OrmConnection = ReturnType<EntityManager['getConnection']>;
export type BeginOptions = NonNullable<Parameters<OrmConnection['begin']>[0]>;

export interface Execution {
  readonly query: unknown;
  readonly params: unknown;
  readonly method: 'all' | 'get' | 'run';
  readonly ctx: TransactionHandle | undefined;
  readonly loggerContext: object | undefined;
}

/** A commit or a rollback in its three steps, so that work can go between the statement and the ORM's events. */
export interface Ending {
  before(): Promise<void>;
  send(): Promise<void>;
  after(): Promise<void>;
}

/** Runs the statement in the given transaction, or in none. */
export type Proceed = (ctx: TransactionHandle | undefined) => Promise<unknown>;

/** The calls that every ORM statement and transaction passes through, with the way to let each go on. */
export interface TapHandlers {
  execute(execution: Execution, proceed: Proceed): Promise<unknown>;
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
    params: unknown,
    method?: Execution['method'],
    ctx?: TransactionHandle,
    log?: object,
  ): Promise<unknown>;
  begin(options?: BeginOptions): Promise<TransactionHandle>;
  commit(ctx: TransactionHandle, events?: TransactionEventBroadcaster, log?: object): Promise<void>;
  rollback(ctx: TransactionHandle, events?: TransactionEventBroadcaster, log?: object): Promise<void>;
  connect(...args: unknown[]): Promise<void>;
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

/** On `orm.em` these reach into the ambient EntityManager's insides, past the guards of a scope. */
const UNGUARDED = ['persist', 'remove', 'flush', 'transactional', 'getKysely'] as const;

/**
 * Puts `handlers` between the ORM and its connections, and returns the way to take them out.
 * MikroORM's events would not do: native writes fire none, and a fork can have its own event manager.
 */
export function tapConnections(em: EntityManager, handlers: TapHandlers): () => void {
  const driver = em.getDriver() as unknown as TappableDriver;
  const primary = em.getConnection('write');
  const undos = [
    ...[primary, ...driver.replicas].flatMap((connection) =>
      tap(connection as unknown as Tappable, handlers),
    ),
    ...UNGUARDED.map((name) => forwardToAmbient(em, name)),
    override(driver, 'getConnection', (original) => (type) => original(isInsideLoad() ? 'write' : type)),
    // The driver would turn our errors into its own, and lose their class.
    override(
      driver,
      'convertException',
      (original) => (error) => (error instanceof LeaseholdError ? error : original(error)),
    ),
    // orm.reconnect() makes a new pool.
    override(primary as unknown as Tappable, 'connect', (original) => async (...args) => {
      await original(...args);
      guardPool(await primary.getNativeClient());
    }),
  ];
  return () => undos.forEach((undo) => undo());
}

function forwardToAmbient(root: EntityManager, name: (typeof UNGUARDED)[number]): () => void {
  type Methods = Record<typeof name, (...args: unknown[]) => unknown>;
  return override(root as unknown as Methods, name, (original) => (...args) => {
    const em = root.getContext(false);
    return em === root ? original(...args) : (em as unknown as Methods)[name](...args);
  });
}

function tap(connection: Tappable, handlers: TapHandlers): (() => void)[] {
  return [
    override(
      connection,
      'execute',
      (original) =>
        (query, params = [], method = 'all', ctx, loggerContext) =>
          handlers.execute({ query, params, method, ctx, loggerContext }, (inside) =>
            original(query, params, method, inside, loggerContext),
          ),
    ),
    override(
      connection,
      'begin',
      (original) =>
        (options = {}) =>
          handlers.begin(options, original),
    ),
    ...(['commit', 'rollback'] as const).map((name) =>
      override(
        connection,
        name,
        (original) => (ctx, events, log) =>
          handlers[name](ctx, {
            before: async () => events?.dispatchEvent(EVENTS[name].before, ctx),
            send: () => original(ctx, undefined, log),
            after: async () => events?.dispatchEvent(EVENTS[name].after, ctx),
          }),
      ),
    ),
  ];
}

/** The SQL of an execution. A raw fragment and a native query builder carry theirs inside. */
export function sqlOf({ query }: Execution): string {
  if (typeof query === 'string') return query;
  const carrier = query as { sql?: string; compile?(): { sql: string } };
  return carrier.sql ?? carrier.compile?.().sql ?? '';
}

/** Runs SQL that is already final, past the ORM's hooks and log. */
export async function runFinalSql(
  runner: unknown,
  sql: string,
): Promise<{ rows: Record<string, unknown>[] }> {
  const kysely = runner as { executeQuery(compiled: object): Promise<{ rows: Record<string, unknown>[] }> };
  return kysely.executeQuery({
    sql,
    parameters: [],
    query: { kind: 'RawNode', sqlFragments: [sql], parameters: [] },
    queryId: { queryId: 'leasehold' },
  });
}
