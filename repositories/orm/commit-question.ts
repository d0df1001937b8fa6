import type { EventEmitter } from 'node:events';
import type pg from 'pg';
import { driverCodeOf, QUERY_CANCELED } from '../../cache/errors.ts';
import { LAST_WRITE_SETTING, NO_WRITE } from '../../cache/postgres/schema/constants.ts';
import { ignore } from '../../cache/support/deferred.ts';

/** The question has no quote mark, which would close one that the caller's statement has left open. */
const literal = (text: string): string => `$leasehold$${text}$leasehold$`;
const READ = `pg_catalog.current_setting(${literal(LAST_WRITE_SETTING)}, true)`;
const DEFINE = `pg_catalog.set_config(${literal(LAST_WRITE_SETTING)},
  coalesce(nullif(${READ}, ${literal('')}), ${literal(NO_WRITE)}), false)`;
/** With the session's own defaults, a SELECT may be deferrable, and wait for other transactions to end. */
const selecting = (list: string): string => `begin isolation level read committed; select ${list}; commit`;
const SELECT = selecting(READ);
/** SHOW needs no plan and no snapshot, but fails in a session that has never heard of the setting. */
const SHOW = `show ${LAST_WRITE_SETTING}`;
const INTRODUCE = selecting(`${READ}, ${DEFINE}`);
const SYNTAX_ERROR = '42601';

const ONLY_COMMENTS = /^(?:\s|\/\*(?:[^*/]|\*(?!\/)|\/(?!\*))*\*\/)*$/;

interface ClientInternals {
  readonly readyForQuery?: boolean;
  readonly pipeline?: boolean;
  readonly _activeQuery?: Receiver | null;
  readonly _queryQueue: Receiver[];
  readonly connection: EventEmitter & { query(text: string): void };
}

/** pg's query, to which its client hands each message of the reply. */
interface Receiver {
  handleRowDescription(message: unknown): void;
  handleDataRow(message: { fields: (string | null)[] }): void;
  handleCommandComplete(message: { text: string }, connection: unknown): void;
  handleError(error: unknown, connection: unknown): void;
  handleReadyForQuery(connection: unknown): void;
}

/** What came back that the caller's query was not shown. */
interface Overheard {
  answer?: string;
  /** An error may have left a transaction of ours open. */
  needsTidying?: boolean;
}

export interface Answered {
  readonly result: pg.QueryResult;
  /** The session's last commit to a watched table, as the triggers spell it. Undefined if it is unknown. */
  readonly lastWrite: string | undefined;
}

const introduced = new WeakSet<pg.PoolClient>();

/** Undefined while a reply is outstanding, as after an error, which pg reports before the new status has arrived. */
export function settledStatusOf(client: pg.PoolClient): string | undefined {
  const { readyForQuery, pipeline } = client as unknown as ClientInternals;
  return readyForQuery && !pipeline ? (client.getTransactionStatus?.() ?? undefined) : undefined;
}

/**
 * Sends a COMMIT, or one write outside any transaction, and asks in the same round trip what it wrote.
 * The question comes after the commit, since deferred triggers write only then, and in the same message, since a pooler
 * may change servers between two. It is added on the wire and its reply is taken off there, so the caller and any
 * wrapper of pg get the result or the error that the statement alone would have had.
 */
export async function sendAndAsk(
  client: pg.PoolClient,
  query: (sql: string) => Promise<unknown>,
  sql: string,
  hasOwnSession: boolean,
): Promise<Answered> {
  const question = !hasOwnSession ? SELECT : introduced.has(client) ? SHOW : INTRODUCE;
  // BEGIN takes in the statement before it, and spares the COMMIT a warning. The new line ends any comment.
  const added = sql === 'commit' ? `; ${question}` : `\n; begin; commit; ${question}`;
  const overheard: Overheard = {};
  try {
    const result = (await sendWith(added, client, overheard, sql, query)) as pg.QueryResult;
    // An empty answer has been reset, perhaps after a write.
    return { result, lastWrite: overheard.answer || undefined };
  } finally {
    if (overheard.answer && hasOwnSession) introduced.add(client);
    else introduced.delete(client);
    // An empty statement waits for the status, and for any rollback of ours.
    if (overheard.needsTidying) await query('').catch(ignore);
  }
}

/** Nothing is added if a wrapper of pg delays the statement, prepares it, or does more than comment on it. */
function sendWith(
  added: string,
  client: pg.PoolClient,
  overheard: Overheard,
  sql: string,
  query: (sql: string) => Promise<unknown>,
): Promise<unknown> {
  const internals = client as unknown as ClientInternals;
  const { connection } = internals;
  const send = connection.query;
  connection.query = (text) => {
    connection.query = send;
    const receiver = internals._activeQuery;
    const isOurs = text === sql || (text.includes(sql) && ONLY_COMMENTS.test(text.replace(sql, '')));
    if (!receiver || !isOurs) return connection.query(text);
    overhear(internals, receiver, overheard, text, added);
    connection.query(text + added);
  };
  try {
    return query(sql);
  } finally {
    connection.query = send;
  }
}

function overhear(
  client: ClientInternals,
  receiver: Receiver,
  overheard: Overheard,
  text: string,
  added: string,
): void {
  const { handleRowDescription, handleDataRow, handleCommandComplete, handleError, handleReadyForQuery } =
    receiver;
  let lastCommand: string | undefined;
  let hasCommitted = false;
  receiver.handleRowDescription = (message) => {
    if (lastCommand === undefined) handleRowDescription.call(receiver, message);
  };
  receiver.handleDataRow = (message) => {
    if (lastCommand === undefined) handleDataRow.call(receiver, message);
    else overheard.answer = message.fields[0] ?? NO_WRITE;
  };
  receiver.handleCommandComplete = (message, connection) => {
    if (lastCommand === undefined) handleCommandComplete.call(receiver, message, connection);
    lastCommand = message.text;
    hasCommitted ||= lastCommand === 'COMMIT';
  };
  // From here pg reports an error of its own, such as a type parser's, which is the caller's.
  receiver.handleReadyForQuery = (connection) => {
    receiver.handleError = handleError;
    handleReadyForQuery.call(receiver, connection);
  };
  receiver.handleError = (error, connection) => {
    const code = driverCodeOf(error);
    delete overheard.answer;
    // A cancel just before our COMMIT leaves our BEGIN open.
    overheard.needsTidying = hasCommitted || (lastCommand === 'BEGIN' && code === QUERY_CANCELED);
    if (overheard.needsTidying) rollBackIfFailed(client, receiver);
    // A cancel that comes during the commit hits the question, and the commit stands.
    if (hasCommitted) return receiver.handleReadyForQuery(connection);
    if (code === SYNTAX_ERROR) leaveOutQuestion(error as pg.DatabaseError, text, added);
    handleError.call(receiver, error, connection);
  };
}

/** Ahead of all that is queued, since the caller may have timed out and the connection be another's by now. */
function rollBackIfFailed(client: ClientInternals, receiver: Receiver): void {
  const Query = receiver.constructor as new (text: string, callback: () => void) => Receiver;
  client.connection.prependOnceListener('readyForQuery', ({ status }: { status: string }) => {
    if (status === 'E') client._queryQueue.unshift(new Query('rollback', ignore));
  });
}

/** The parser's complaint about unfinished SQL is about what follows it. Sending it again alone could run it twice. */
function leaveOutQuestion(error: pg.DatabaseError, sql: string, added: string): void {
  const end = [...sql].length + 1;
  error.message = error.message.replace(added, '');
  if (Number(error.position) !== end + 1) return;
  error.message = error.message.replace('at or near ";"', 'at end of input');
  error.position = String(end);
}
