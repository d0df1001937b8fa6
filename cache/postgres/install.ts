import pg from 'pg';
import { driverCodeOf, LeaseholdError, messageOf } from '../errors.ts';
import { Connections, type ConnectionSettings, type Query, queryJson } from './connections.ts';
import { assertKnownFormat, readShapes } from './journal.ts';
import { TAKE_INSTALL_LOCK } from './schema/constants.ts';
import { SCHEMA_SQL } from './schema/index.ts';
import { qualifiedName } from './table-name.ts';
import { shapeOf } from './table-shape.ts';

export type InstallMode = 'auto' | 'verify';

export interface TableRequest {
  readonly schema: string;
  readonly name: string;
  /** Each key is one column or several. Earlier keys are preferred when a condition pins more than one. */
  readonly keys: readonly (readonly string[])[];
  readonly notify: boolean;
}

/** Something that must be in the database. */
export interface Requirement {
  /** Says what is missing and gives the SQL that adds it, or returns undefined. It locks no table. */
  inspect(query: Query): Promise<{ missing: string; sql: string } | undefined>;
}

export const MIN_SERVER_VERSION = 150_000;
/** Installs queue behind each other, so one may wait for longer than any read should. */
const MIN_INSTALL_TIMEOUT_MS = 60_000;

export function watchSql(table: TableRequest): string {
  const target = pg.escapeLiteral(qualifiedName(table.schema, table.name));
  const keys = table.keys.map((columns) => pg.escapeLiteral(columns.join(',')));
  return `select leasehold.watch(${target}, array[${keys.join(', ')}]::text[], ${table.notify});`;
}

export const journalSchema: Requirement = {
  async inspect(query) {
    const server = await queryJson<{
      version: number;
      standby: boolean;
      usable: boolean | null;
      role: string;
    }>(
      query,
      `select json_build_object(
         'version', current_setting('server_version_num')::int, 'standby', pg_is_in_recovery(), 'role', quote_ident(current_user),
         'usable', (select has_schema_privilege(n.oid, 'usage') from pg_proc p join pg_namespace n on n.oid = p.pronamespace
                    where n.nspname = 'leasehold' and p.proname = 'format'))`,
    );
    if (server.version < MIN_SERVER_VERSION || server.standby) {
      const found = server.standby ? 'is a standby' : 'is older than 15';
      throw new LeaseholdError(
        'INSTALL_FAILED',
        `The server ${found}. Connect to a primary, PostgreSQL 15 or later.`,
      );
    }
    if (server.usable === null) return { missing: 'the schema leasehold', sql: SCHEMA_SQL };
    if (!server.usable) {
      throw new LeaseholdError(
        'NOT_INSTALLED',
        `This role may not use the schema leasehold. As its owner, run: grant usage on schema leasehold to ${server.role};`,
      );
    }
    assertKnownFormat(await queryJson<number>(query, 'select leasehold.format()'));
    return undefined;
  },
};

export function triggersOn(table: TableRequest): Requirement {
  const name = qualifiedName(table.schema, table.name);
  const refuse = (reason: string): never => {
    throw new LeaseholdError('CANNOT_WATCH', `Cannot watch ${name}: ${reason}.`);
  };
  return {
    async inspect(query) {
      const shape = shapeOf((await readShapes(query, [{ schema: table.schema, name: table.name }]))[0]!);
      if (shape.fault?.kind === 'missing' || shape.fault?.kind === 'not-a-table') refuse(shape.fault.message);
      const unknown = table.keys.flat().find((column) => !shape.columns.has(column));
      if (unknown !== undefined)
        refuse(`it has no column "${unknown}"; correct the keys or run your migrations`);

      // A comma or an equals sign in a column's name would make its tags ambiguous.
      const isExact = (column: string): boolean =>
        shape.columns.get(column) !== 'inexact' && !/[,=]/.test(column);
      const keys = table.keys.filter((columns) => columns.every(isExact));
      const lacking = keys.map((columns) => columns.join(',')).filter((key) => !shape.keys.includes(key));
      const sql = watchSql({ ...table, keys });
      if (shape.fault?.kind === 'triggers') return { missing: `the triggers on ${name}`, sql };
      if (lacking.length > 0) return { missing: `the keys ${lacking.join(' and ')} on ${name}`, sql };
      if (table.notify && !shape.notifies) return { missing: `NOTIFY on ${name}`, sql };
      return undefined;
    },
  };
}

/** Checks each requirement in order and, in the mode 'auto', meets it. Returns what it added. */
export async function install(
  settings: ConnectionSettings,
  requirements: readonly Requirement[],
  options: { mode: InstallMode; timeoutMs: number },
): Promise<string[]> {
  const { mode, timeoutMs } = options;
  const reader = new Connections(settings, { role: 'install', size: 1, timeoutMs });
  const writer = new Connections(settings, {
    role: 'install',
    size: 1,
    timeoutMs: Math.max(2 * timeoutMs, MIN_INSTALL_TIMEOUT_MS),
  });
  const added: string[] = [];
  const remedies: string[] = [];
  try {
    for (const requirement of requirements) {
      const gap = await requirement.inspect(reader.query);
      if (!gap) continue;
      if (mode === 'auto') {
        if (await meet(writer, requirement, gap.missing, timeoutMs)) added.push(gap.missing);
        continue;
      }
      const isOneLine = !gap.sql.includes('\n');
      remedies.push(`${gap.missing} (run ${isOneLine ? gap.sql : 'what `leasehold sql` prints'})`);
      // Later requirements build on a schema, and cannot be inspected without it.
      if (!isOneLine) break;
    }
  } finally {
    await Promise.all([reader.close(), writer.close()]);
  }
  if (remedies.length > 0) {
    throw new LeaseholdError(
      'NOT_INSTALLED',
      `install is 'verify', and the database lacks ${remedies.join(', ')}.`,
    );
  }
  return added;
}

/** One transaction for each requirement: holding one table's lock while waiting for the next invites a deadlock. */
async function meet(
  writer: Connections,
  requirement: Requirement,
  missing: string,
  lockMs: number,
): Promise<boolean> {
  try {
    return await writer.transaction(async (query) => {
      await query(TAKE_INSTALL_LOCK);
      // Another process may have done the work while we waited for the lock.
      const gap = await requirement.inspect(query);
      // While we queue for a table's lock, its writers queue behind us.
      if (gap) await query(`set local lock_timeout = ${Math.ceil(lockMs)}; ${gap.sql}`);
      return gap !== undefined;
    });
  } catch (error) {
    if (error instanceof LeaseholdError) throw error;
    const remedy =
      driverCodeOf(error) === '55P03'
        ? 'A long transaction holds the table. Start again once it has ended.'
        : "Have the tables' owner run what `leasehold sql` prints, and use install: 'verify'.";
    throw new LeaseholdError(
      'INSTALL_FAILED',
      `Could not create ${missing}: ${messageOf(error)}. ${remedy}`,
      {
        cause: error,
      },
    );
  }
}
