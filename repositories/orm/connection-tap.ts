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

/** The calls that every ORM statement and transaction passes through, with the way to let each go on. */
export interface TapHandlers {
  execute(execution: Execution, proceed: (ctx?: TransactionHandle) => Promise<unknown>): Promise<unknown>;
  begin(
    options: BeginOptions,
    proceed: (options: BeginOptions) => Promise<TransactionHandle>,
  ): Promise<TransactionHandle>;
  commit(ctx: TransactionHandle, proceed: () => Promise<void>): Promise<void>;
  rollback(ctx: TransactionHandle, proceed: () => Promise<void>): Promise<void>;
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
  commit(ctx: TransactionHandle, ...rest: unknown[]): Promise<void>;
  rollback(ctx: TransactionHandle, ...rest: unknown[]): Promise<void>;
  connect(...args: unknown[]): Promise<void>;
}

interface TappableDriver {
  readonly replicas: readonly OrmConnection[];
  getConnection(type?: 'read' | 'write'): OrmConnection;
  convertException(error: Error): Error;
}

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

function tap(connection: Tappable, handlers: TapHandlers): (() => void)[] {
  return [
    override(
      connection,
      'execute',
      (original) =>
        (query, params = [], method = 'all', ctx, loggerContext) =>
          handlers.execute({ query, params, method, ctx, loggerContext }, (inside = ctx) =>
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
        (original) =>
          (ctx, ...rest) =>
            handlers[name](ctx, () => original(ctx, ...rest)),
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
