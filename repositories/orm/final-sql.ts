import type { OrmConnection, Rows } from './types.ts';

/** A statement as the ORM would send it. */
export interface FinalSql {
  /** After the onQuery hook, and still with placeholders. */
  readonly hooked: string;
  readonly params: readonly unknown[];
  /** Exactly what goes to Postgres. */
  readonly sql: string;
  readonly loggerContext: object;
}

/** A statement as it was given to a connection's `execute`. */
export interface AskedSql {
  /** With placeholders. */
  readonly text: string;
  /** That text, or a raw fragment that holds it. */
  readonly query: unknown;
  readonly params: unknown;
  readonly loggerContext: object | undefined;
}

/** How the caller can stop a statement, in Kysely's terms. */
export interface Abort {
  readonly signal: AbortSignal | undefined;
  readonly inflightQueryAbortStrategy: unknown;
}

interface Runner {
  executeQuery(compiled: object, abort?: Abort): Promise<{ rows: Rows }>;
}

interface ConnectionInsides {
  prepareQuery(query: unknown, params: unknown): { query: string; params: unknown[]; formatted: string };
  getSql(query: string, formatted: string, context: object): string;
  executeQuery<T>(logged: string, work: () => Promise<T>, context: object): Promise<T>;
}

/** Call it in the caller's context, so that the SQL has whatever an onQuery hook adds for this caller. */
export function finishSql(
  connection: OrmConnection,
  asked: AskedSql,
): FinalSql & { readonly abort: Abort | undefined } {
  // The ORM carries a caller's signal to the connection among the labels for the log.
  const { signal, inflightQueryAbortStrategy, ...loggerContext } = (asked.loggerContext ??
    {}) as Partial<Abort>;
  const { query, params, formatted } = (connection as unknown as ConnectionInsides).prepareQuery(
    asked.query,
    asked.params,
  );
  const abort = signal ? { signal, inflightQueryAbortStrategy } : undefined;
  return { hooked: query, params, sql: formatted, loggerContext, abort };
}

/** Logs as the ORM does. Its `execute` would call the onQuery hook again, outside any caller's context. */
export async function runLogged(
  connection: OrmConnection,
  { sql, hooked, params, loggerContext }: FinalSql,
  abort?: Abort,
): Promise<Rows> {
  await connection.ensureConnection();
  const insides = connection as unknown as ConnectionInsides;
  return insides.executeQuery(
    insides.getSql(hooked, sql, loggerContext),
    () => runUnlogged(connection.getClient(), sql, abort),
    { query: hooked, params, formatted: sql, ...loggerContext },
  );
}

/** Runs SQL on Kysely or one of its transactions, past the ORM's hooks and log. */
export async function runUnlogged(runner: unknown, sql: string, abort?: Abort): Promise<Rows> {
  const compiled = {
    sql,
    parameters: [],
    query: { kind: 'RawNode', sqlFragments: [sql], parameters: [] },
    queryId: { queryId: 'leasehold' },
  };
  const { rows } = await (runner as Runner).executeQuery(compiled, abort);
  return rows;
}
