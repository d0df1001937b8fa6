import { driverCodeOf, LeaseholdError, LOCK_TIMEOUT, messageOf } from '../errors.ts';
import { Connections, type ConnectionSettings, type Query } from './connections.ts';
import type { Gap, Requirement } from './requirement.ts';
import { TAKE_INSTALL_LOCK } from './schema/constants.ts';
import { inspectTriggers, type TableRequest } from './table-request.ts';

export type InstallMode = 'auto' | 'verify';

interface InstallOptions {
  readonly mode: InstallMode;
  readonly timeoutMs: number;
  /** Is told of a gap that a service can run with, and that stays. Without it, such a gap is an error too. */
  readonly onPostponed?: ((error: LeaseholdError, requirement: Requirement) => void) | undefined;
}

/** Installs queue behind each other, so one may wait for longer than any read should. */
const MIN_INSTALL_TIMEOUT_MS = 60_000;
const TABLES_PER_ROUND_TRIP = 25;
/** For the wait behind another install, whatever the role's own default is. */
const NO_LIMIT = 'set local lock_timeout = 0';

/** Checks each requirement in order, and then the tables' triggers. In the mode 'auto' it adds what is missing, and returns that. */
export async function install(
  settings: ConnectionSettings,
  requirements: readonly Requirement[],
  tables: readonly TableRequest[],
  options: InstallOptions,
): Promise<string[]> {
  const { mode, timeoutMs } = options;
  const reader = new Connections(settings, { role: 'install', size: 1, timeoutMs });
  const writer = new Connections(settings, {
    role: 'install',
    size: 1,
    timeoutMs: Math.max(2 * timeoutMs, MIN_INSTALL_TIMEOUT_MS),
  });
  const added: string[] = [];
  try {
    for (const requirement of requirements) {
      const gap = await requirement.inspect(reader.query);
      if (!gap) continue;
      try {
        // Later requirements build on this one, and cannot be inspected without it.
        if (mode === 'verify') throw notInstalled([gap]);
        if (await meet(writer, requirement, gap, timeoutMs)) added.push(gap.missing);
      } catch (error) {
        if (!gap.canWait || !options.onPostponed) throw error;
        options.onPostponed(error as LeaseholdError, requirement);
      }
    }
    const gaps = await inspectTriggers(reader.query, tables);
    const lacking = tables.flatMap((table, position) => (gaps[position] ? { ...gaps[position], table } : []));
    if (mode === 'verify' && lacking.length > 0) throw notInstalled(lacking);
    for (let first = 0; first < lacking.length; first += TABLES_PER_ROUND_TRIP) {
      await addTriggers(writer, reader.query, lacking.slice(first, first + TABLES_PER_ROUND_TRIP), timeoutMs);
    }
    return [...added, ...lacking.map(({ missing }) => missing)];
  } finally {
    await Promise.all([reader.close(), writer.close()]);
  }
}

function notInstalled(gaps: readonly Gap[]): LeaseholdError {
  const remedies = gaps.map(
    ({ missing, sql }) => `${missing} (run ${sql.includes('\n') ? 'what `leasehold sql` prints' : sql})`,
  );
  return new LeaseholdError(
    'NOT_INSTALLED',
    `install is 'verify', and the database lacks ${remedies.join(', ')}.`,
  );
}

const limitLockWaits = (lockMs: number): string => `set local lock_timeout = ${Math.ceil(lockMs)}`;

async function meet(
  writer: Connections,
  requirement: Requirement,
  seen: Gap,
  lockMs: number,
): Promise<boolean> {
  try {
    return await writer.transaction(async (query) => {
      await query(`${seen.canWait ? limitLockWaits(lockMs) : NO_LIMIT}; ${TAKE_INSTALL_LOCK}`);
      // Another process may have done the work while we waited for the lock.
      const gap = await requirement.inspect(query);
      if (gap) await query(`${limitLockWaits(lockMs)}; ${gap.sql}`);
      return gap !== undefined;
    });
  } catch (error) {
    throw installFailed(seen.missing, error);
  }
}

/** One transaction for each table: holding one's lock while waiting for the next invites a deadlock. */
async function addTriggers(
  writer: Connections,
  read: Query,
  gaps: readonly (Gap & { table: TableRequest })[],
  lockMs: number,
): Promise<void> {
  const transactions = gaps.map(
    ({ sql }) => `begin isolation level read committed, read write;
      ${NO_LIMIT}; ${TAKE_INSTALL_LOCK}; ${limitLockWaits(lockMs)}; ${sql} commit;`,
  );
  try {
    await writer.query(transactions.join('\n'));
  } catch (error) {
    const tables = gaps.map(({ table }) => table);
    const left = await inspectTriggers(read, tables).catch(() => []);
    throw installFailed((left.find((gap) => gap) ?? gaps[0]!).missing, error);
  }
}

function installFailed(missing: string, error: unknown): LeaseholdError {
  if (error instanceof LeaseholdError) return error;
  const remedy =
    driverCodeOf(error) === LOCK_TIMEOUT
      ? 'A long transaction holds the table. Start again once it has ended.'
      : "Have the tables' owner run what `leasehold sql` prints, and use install: 'verify'.";
  return new LeaseholdError('INSTALL_FAILED', `Could not create ${missing}: ${messageOf(error)}. ${remedy}`, {
    cause: error,
  });
}
