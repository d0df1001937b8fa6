import { types } from 'node:util';

export type ErrorCode =
  | 'INVALID_OPTION'
  | 'INVALID_ARGUMENT'
  | 'UNAVAILABLE'
  | 'CLOSED'
  | 'NOT_INSTALLED'
  | 'INSTALL_FAILED'
  | 'NEWER_FORMAT'
  | 'CANNOT_WATCH'
  | 'LOCK_TIMEOUT'
  | 'LOCK_UPGRADE'
  | 'NO_SCOPE'
  | 'SCOPE_ENDED'
  | 'UNSAVED_CHANGES'
  | 'READ_ONLY'
  | 'ROLLED_BACK'
  | 'TRANSACTION_MISUSE'
  | 'VERSION_CONFLICT'
  | 'MIRROR_TOO_LARGE'
  | 'INVALID_NAME'
  | 'NAME_TAKEN'
  | 'UNKNOWN_USER'
  | 'UNKNOWN_ROLE'
  | 'UNKNOWN_PERMISSION'
  | 'ROLE_CYCLE';

/** Every error of Leasehold's own. Branch on `code`; the message says what to do. */
export class LeaseholdError extends Error {
  override readonly name: string = 'LeaseholdError';
  readonly code: ErrorCode;

  constructor(code: ErrorCode, message: string, options?: { cause?: unknown }) {
    super(message, options);
    this.code = code;
  }
}

export function hasCode(error: unknown, code: ErrorCode): error is LeaseholdError {
  return error instanceof LeaseholdError && error.code === code;
}

export function messageOf(error: unknown): string {
  // A refused connection to a host with several addresses is an AggregateError with no message.
  if (error instanceof AggregateError && error.message === '') return messageOf(error.errors[0]);
  // Under Jest, Node's own errors are of another realm.
  return error instanceof Error || types.isNativeError(error) ? error.message : String(error);
}

export const LOCK_TIMEOUT = '55P03';
export const QUERY_CANCELED = '57014';

/** The SQLSTATE of a Postgres error, or the code of a socket error. */
export function driverCodeOf(error: unknown): string {
  const code = (error as { code?: unknown } | null | undefined)?.code;
  return typeof code === 'string' ? code : '';
}

const UNREACHABLE_CODE =
  /^(08...|57P0.|53300|E(CONN[A-Z]+|PIPE|TIMEDOUT|NOTFOUND|AI_AGAIN|HOSTUNREACH|NETUNREACH))$/;
// pg raises these without a code.
const UNREACHABLE_MESSAGE =
  /^(Connection terminated|Query read timeout|timeout e|Client (has encountered|was closed)|Client network socket)/;

/** Gives "Postgres cannot be reached" one code, however the driver put it. Other errors pass unchanged. */
export function classifyFailure(error: unknown): unknown {
  if (error instanceof LeaseholdError) return error;
  const unreachable =
    UNREACHABLE_CODE.test(driverCodeOf(error)) || UNREACHABLE_MESSAGE.test(messageOf(error));
  return unreachable ? unavailable(messageOf(error), error) : error;
}

export function unavailable(reason: string, cause?: unknown): LeaseholdError {
  return new LeaseholdError(
    'UNAVAILABLE',
    `Postgres gave no answer (${reason}), and an old one is never served in its place. ` +
      'Try again, check the database, or raise timeoutMs if the query is just slow.',
    cause === undefined ? undefined : { cause },
  );
}

export function timedOut(): LeaseholdError {
  return unavailable('timed out');
}

export function closedError(): LeaseholdError {
  return new LeaseholdError('CLOSED', 'This Leasehold was closed. Create another with createLeasehold().');
}
