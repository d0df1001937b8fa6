import type pg from 'pg';
import { driverCodeOf, QUERY_CANCELED } from '../../cache/errors.ts';
import { LAST_WRITE_SETTING, NO_WRITE } from '../../cache/postgres/schema/constants.ts';
import { ignore } from '../../cache/support/deferred.ts';

/** The question has no quote mark, which would close one that the caller's statement has left open. */
const literal = (text: string): string => `$leasehold$${text}$leasehold$`;
const READ = `pg_catalog.current_setting(${literal(LAST_WRITE_SETTING)}, true)`;
const LABEL = 'leasehold_last_write';
const ANSWER = `${READ} as ${LABEL}`;
const DEFINE = `pg_catalog.set_config(${literal(LAST_WRITE_SETTING)},
  coalesce(nullif(${READ}, ${literal('')}), ${literal(NO_WRITE)}), false)`;
/** With the session's own defaults, a SELECT may be deferrable, and wait for other transactions to end. */
const selecting = (list: string): string => `begin isolation level read committed; select ${list}; commit`;
const SELECT = selecting(ANSWER);
/** SHOW needs no plan and no snapshot, but fails in a session that has never heard of the setting. */
const SHOW = `show ${LAST_WRITE_SETTING}`;
const INTRODUCE = selecting(`${ANSWER}, ${DEFINE}`);
const SYNTAX_ERROR = '42601';

interface ClientInternals {
  readonly readyForQuery?: boolean;
  readonly pipeline?: boolean;
  readonly _activeQuery?: {
    readonly _results: pg.QueryResult | pg.QueryResult[];
  } | null;
}

export interface Answered {
  readonly result: pg.QueryResult;
  /** The session's last commit to a watched table, as the triggers spell it. Undefined if it is unknown. */
  readonly lastWrite: string | undefined;
}

const introduced = new WeakSet<pg.PoolClient>();

/** Undefined while a reply is outstanding, as after an error, which pg reports before the new status has arrived. */
export function settledStatusOf(client: pg.PoolClient): string | undefined {
  const { readyForQuery, pipeline } = client as ClientInternals;
  return readyForQuery && !pipeline ? (client.getTransactionStatus?.() ?? undefined) : undefined;
}

/**
 * Sends a COMMIT, or one write outside any transaction, and asks in the same round trip what it wrote.
 * The question comes after the commit, since deferred triggers write only then, and in the same message, since a pooler
 * may change servers between two. The caller gets the result or the error that the statement alone would have had.
 */
export async function sendAndAsk(
  client: pg.PoolClient,
  query: (sql: string) => Promise<unknown>,
  sql: string,
  hasOwnSession: boolean,
): Promise<Answered> {
  const question = !hasOwnSession ? SELECT : introduced.has(client) ? SHOW : INTRODUCE;
  // BEGIN takes in the statement before it, and spares the COMMIT a warning. The new line ends any comment.
  const text = sql === 'commit' ? `commit; ${question}` : `${sql}\n; begin; commit; ${question}`;
  // pg keeps the results that came before an error. Its query is not known by its text, which a tracer may add to.
  let before: pg.QueryResult[] = [];
  const noteResults = (): void =>
    void (before = [(client as ClientInternals)._activeQuery?._results ?? []].flat());
  const { connection } = client as unknown as pg.Client;
  connection.prependOnceListener('errorMessage', noteResults);
  try {
    const results = (await query(text)) as pg.QueryResult[];
    // A wrapper of pg may have renamed the column.
    const given: unknown =
      question === SHOW ? results.at(-1)!.rows[0][LAST_WRITE_SETTING] : results.at(-2)!.rows[0][LABEL];
    const answer = given === null ? NO_WRITE : given;
    // An empty one has been reset, perhaps after a write.
    const lastWrite = typeof answer === 'string' && answer !== '' ? answer : undefined;
    if (lastWrite && hasOwnSession) introduced.add(client);
    else introduced.delete(client);
    return { result: results[0]!, lastWrite };
  } catch (error) {
    introduced.delete(client);
    // Any other error is pg's own, as when a type parser throws, and then the result is not whole.
    const isFromServer = error instanceof Object && 'severity' in error;
    if (isFromServer && driverCodeOf(error) === SYNTAX_ERROR)
      leaveOutQuestion(error as pg.DatabaseError, sql, text);
    const done = isFromServer ? before : [];
    const reached = (command: string): boolean => done.some((result) => result.command === command);
    const hasCommitted = reached('COMMIT');
    // An empty statement waits for the status. A cancel just before our COMMIT leaves our BEGIN open.
    if (hasCommitted || (reached('BEGIN') && driverCodeOf(error) === QUERY_CANCELED)) {
      await query('').catch(ignore);
      if (settledStatusOf(client) === 'E') await query('rollback').catch(ignore);
    }
    // A cancel that comes during the commit hits the question, and the commit stands.
    if (hasCommitted) return { result: done[0]!, lastWrite: undefined };
    throw error;
  } finally {
    connection.off('errorMessage', noteResults);
  }
}

/** The parser's complaint about unfinished SQL is about what follows it. Sending it again alone could run it twice. */
function leaveOutQuestion(error: pg.DatabaseError, sql: string, sent: string): void {
  const end = [...sql].length + 1;
  error.message = error.message.replace(sent.slice(sql.length), '');
  if (Number(error.position) !== end + 1) return;
  error.message = error.message.replace('at or near ";"', 'at end of input');
  error.position = String(end);
}
