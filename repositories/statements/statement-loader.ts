import type { Loaded } from '../../cache/reading/definition.ts';
import { type Abort, type FinalSql, runLogged } from '../orm/final-sql.ts';
import type { Fields, OrmConnection, Rows } from '../orm/types.ts';
import { withoutSemicolon } from '../sql/tables-read.ts';
import { type Analysis, narrowed } from './statement-analyser.ts';

export interface Statement extends FinalSql {
  /** As the ORM built it, with placeholders. */
  readonly text: string;
  readonly abort: Abort | undefined;
  /** For the tables as they are now. */
  analysis(): Analysis;
  /** False where the question about inner joins would double a slow statement. */
  mayAskAboutJoins: boolean;
}

/** A statement as it is sent, and the way from its reply to its result. */
interface Sending {
  readonly sql: string;
  receive(rows: Rows): Loaded<Rows>;
}

const POSITION = 'leasehold_position';
const HAS_DROPPED = 'leasehold_has_dropped';
const IS_ROW = 'leasehold_is_row';

/** Look-ups of one row by key that select the same columns can share a query. */
export function batchOfStatement(statement: Statement): string | undefined {
  const { text, sql } = statement;
  const { dependencies, joined } = statement.analysis();
  const where = dependencies?.[0]?.where;
  const isLookUp = sql.endsWith(' limit 1') && where !== undefined && Object.keys(where).length > 0;
  // A union matches columns by position, and a hook or a parameter can change them for one query.
  return isLookUp
    ? `${!joined?.ifNoneDropped} ${text}\0${sql.slice(0, sql.lastIndexOf(' where '))}`
    : undefined;
}

export async function loadStatements(
  connection: OrmConnection,
  statements: readonly Statement[],
  { forCache, abort }: { forCache: boolean; abort?: Abort | undefined },
): Promise<Loaded<Rows>[]> {
  const asks =
    forCache && statements.every((one) => one.mayAskAboutJoins && one.analysis().joined?.ifNoneDropped);
  const sendings = statements.map((statement) => sendingOf(statement, asks));
  const first = statements[0]!;
  if (statements.length === 1)
    return [sendings[0]!.receive(await runLogged(connection, { ...first, sql: sendings[0]!.sql }, abort))];

  // A union leaves each condition as it was, so Postgres alone decides which row equals which key.
  const unionOf = (texts: readonly string[]): string =>
    texts
      .map((text, position) => `select ${position} as ${POSITION}, * from (${text}) s`)
      .join(' union all ');
  const rows = await runLogged(connection, {
    sql: unionOf(sendings.map(({ sql }) => sql)),
    hooked: unionOf(statements.map(({ hooked }) => hooked)),
    params: statements.flatMap(({ params }) => params),
    loggerContext: first.loggerContext,
  });
  const byPosition = new Map(rows.map(({ [POSITION]: position, ...row }) => [Number(position), [row]]));
  return sendings.map((sending, position) => sending.receive(byPosition.get(position) ?? []));
}

/** Call it once the load has begun: a table or a view that changes from then on overtakes the load. */
function sendingOf(statement: Statement, asksAboutJoins: boolean): Sending {
  const analysis = statement.analysis();
  const { obstacle, joined } = analysis;
  const loaded = (value: Rows, links = joined?.links ?? []): Loaded<Rows> => ({
    value,
    dependencies: obstacle ? [] : narrowed(analysis, links, value),
  });
  if (!asksAboutJoins) return { sql: statement.sql, receive: loaded };

  const { links, dropped } = joined!.ifNoneDropped!;
  return {
    // OFFSET has the statement planned by itself, so its rows keep their order. With none, the answer still comes.
    sql: `select * from (select exists (${dropped})::int as ${HAS_DROPPED}) question left join (
      select 1 as ${IS_ROW}, * from (${withoutSemicolon(statement.sql)}\n) s offset 0) answer on true`,
    receive(rows) {
      const own = rows[0]![IS_ROW] === null ? [] : rows.map(withoutAnswer);
      return loaded(own, String(rows[0]![HAS_DROPPED]) === '0' ? links : joined!.links);
    },
  };
}

function withoutAnswer({ [HAS_DROPPED]: _dropped, [IS_ROW]: _isRow, ...row }: Fields): Fields {
  return row;
}
