import { driverCodeOf } from '../../cache/errors.ts';
import type { Loaded } from '../../cache/reading/definition.ts';
import type { Dependency } from '../../cache/tags.ts';
import { type OrmConnection, runFinalSql } from '../orm/connection-tap.ts';

export type Rows = readonly Record<string, unknown>[];

export interface Statement {
  /** As the ORM built it, with placeholders. */
  readonly query: string;
  readonly params: readonly unknown[];
  /** Exactly what goes to Postgres. */
  readonly sql: string;
  readonly loggerContext: object | undefined;
  /** Undefined for SQL that cannot be tracked. */
  dependencies(): readonly Dependency[] | undefined;
}

const POSITION = 'leasehold_position';

/** Look-ups of one row by key that select the same columns can share a query. */
export function batchOfStatement(statement: Statement): string | undefined {
  const { query, sql } = statement;
  const where = statement.dependencies()?.[0]?.where;
  const isLookUp = sql.endsWith(' limit 1') && where !== undefined && Object.keys(where).length > 0;
  return isLookUp && !query.slice(0, query.lastIndexOf(' where ')).includes('?') ? query : undefined;
}

export async function loadStatements(
  connection: OrmConnection,
  statements: readonly Statement[],
): Promise<(Loaded<Rows> | Error)[]> {
  const loaded = (statement: Statement, value: Rows): Loaded<Rows> => ({
    value,
    dependencies: statement.dependencies() ?? [],
  });
  const first = statements[0]!;
  if (statements.length === 1) return [loaded(first, await run(connection, first, first.sql))];

  // A union leaves each condition as it was, so Postgres alone decides which row equals which key.
  const union = statements
    .map(({ sql }, position) => `select ${position} as ${POSITION}, * from (${sql}) s`)
    .join(' union all ');
  try {
    const rows = await run(connection, first, union);
    const byPosition = new Map(rows.map(({ [POSITION]: position, ...row }) => [Number(position), [row]]));
    return statements.map((statement, position) => loaded(statement, byPosition.get(position) ?? []));
  } catch (error) {
    // One caller's malformed key must not fail the others.
    if (!/^(22|42)/.test(driverCodeOf(error))) throw error;
    return Promise.all(
      statements.map((statement) =>
        run(connection, statement, statement.sql).then(
          (rows) => loaded(statement, rows),
          (own: Error) => own,
        ),
      ),
    );
  }
}

/** Goes through the ORM so that the query is logged, but with SQL that its hooks have already seen. */
function run(
  connection: OrmConnection,
  { query, params, loggerContext }: Statement,
  sql: string,
): Promise<Rows> {
  const runner = { executeQuery: () => runFinalSql(connection.getClient(), sql) };
  return connection.execute(query, params, 'all', runner as never, loggerContext);
}
