// A register is one value in the database, which its writer counts up. So an answer shows which write it came from.
import { RBAC_SQL } from '../../../src/permissions/rbac/tables.ts';
import { ABSENT } from '../history/events.ts';
import { agreed, BIT_NAMES, CARRIERS, namesOf, valueOf, VERSION_BITS } from './carriers.ts';

export type Kind = 'user' | 'account' | 'setting' | 'ticket';
export type Sql = (text: string, values?: unknown[]) => Promise<any[]>;

export interface Register {
  /** Its position in REGISTERS. */
  readonly index: number;
  readonly kind: Kind;
  /** The primary key of its rows. */
  readonly id: number;
  /** For a user: the names under which it is read, and the table of each copy. */
  readonly names: readonly string[];
  readonly carriers: readonly (typeof CARRIERS)[number][];
}

export const FIRST_VERSION = 1;
export const TICKET_ROWS = 100_000;
const COUNTS = { user: 64, account: 32, setting: 4, ticket: 8 };

export const REGISTERS: Register[] = [];
for (const [kind, count] of Object.entries(COUNTS) as [Kind, number][]) {
  for (let n = 0; n < count; n++) {
    const carriers = kind === 'user' ? [CARRIERS[n % 4], CARRIERS[(n >> 2) % 4]] : [];
    // A twin holds the same role, which makes that role's tags shared between entries.
    const hasTwin = carriers.every(({ ownerColumn }) => ownerColumn === 'role');
    const names = hasTwin ? [`user-${n}`, `twin-${n}`] : [`user-${n}`];
    const id = kind === 'ticket' ? ((n + 1) * TICKET_ROWS) / count : n + 1;
    REGISTERS.push({ index: REGISTERS.length, kind, id, names, carriers });
  }
}
export const BY_KIND = Object.groupBy(REGISTERS, ({ kind }) => kind);

/** Each register has one writer. Tickets are written by faults alone. */
export function ownedBy(writer: number, writers: number): Register[] {
  return REGISTERS.filter(
    ({ kind, index }) => kind !== 'ticket' && (index + (index >> 4)) % writers === writer,
  );
}

export function valueFor({ kind }: Register, version: number): number {
  return kind === 'user' ? version % 2 ** VERSION_BITS : version;
}

/** Taken first, so that a COMMIT whose writer gave up on it cannot land after the next write. */
export const LOCK_USER = 'select from rbac.roles where name = $1 for no key update';

/** A user's takes several statements, and belongs in a transaction. */
export async function writeWithSql(sql: Sql, register: Register, value: number): Promise<void> {
  const { kind, id, names, carriers } = register;
  if (kind !== 'user') {
    // The condition makes a statement harmless that arrives after its writer has moved on.
    const update = (table) => `update ${table} set version = $2 where id = $1 and version < $2`;
    await sql(`with copy as (${update(`${kind}_copy`)}) ${update(kind)}`, [id, value]);
    return;
  }
  await sql(LOCK_USER, [names[0]]);
  for (const [copy, { table, ownerColumn, nameColumn }] of carriers.entries()) {
    await sql(
      `with dropped as (
         delete from ${table} where ${ownerColumn} = $1 and ${nameColumn} = any ($2) and ${nameColumn} <> all ($3))
       insert into ${table} (${ownerColumn}, ${nameColumn}) select $1, unnest($3::text[]) on conflict do nothing`,
      [names[0], BIT_NAMES[copy], namesOf(copy, value)],
    );
  }
}

/** Without the library. Nothing may be writing meanwhile. */
export async function readWithSql(sql: Sql, { kind, id, names, carriers }: Register): Promise<number> {
  const versionIn = async (table) =>
    (await sql(`select version from ${table} where id = $1`, [id]))[0]?.version ?? ABSENT;
  if (kind === 'ticket') return versionIn(kind);
  if (kind !== 'user') return agreed(await versionIn(kind), await versionIn(`${kind}_copy`));
  const selects = carriers.map(
    ({ table, ownerColumn, nameColumn }) =>
      `select ${nameColumn} as name from ${table} where ${ownerColumn} = $1`,
  );
  const held = (await sql(selects.join(' union '), [names[0]])).map(({ name }) => name);
  return valueOf((name) => held.includes(name));
}

export function fillTicketsSql(version: number): string {
  return `insert into ticket select generate_series(1, ${TICKET_ROWS}), ${version}`;
}

export async function createRegisters(sql: Sql): Promise<void> {
  await sql(`${RBAC_SQL}
    create table ticket (id int primary key, version int not null);
    ${fillTicketsSql(FIRST_VERSION)}`);
  for (const table of ['account', 'account_copy', 'setting', 'setting_copy']) {
    await sql(`
      create table ${table} (id int primary key, version int not null);
      insert into ${table} select generate_series(1, ${COUNTS[table.replace('_copy', '')]}), ${FIRST_VERSION}`);
  }
  await sql(
    'alter table account_copy add account_id int references account; update account_copy set account_id = id',
  );
  await sql('insert into rbac.permissions select unnest($1::text[])', [BIT_NAMES.flat()]);
  await sql(`
    insert into rbac.roles table rbac.permissions;
    insert into rbac.role_permissions (role, permission) select name, name from rbac.permissions`);
  for (const register of BY_KIND.user) {
    const { names } = register;
    await sql('insert into rbac.roles values ($1)', [names[0]]);
    await sql('insert into rbac.users (id) select unnest($1::text[])', [names]);
    await sql('insert into rbac.user_roles (user_id, role) select unnest($1::text[]), $2', [names, names[0]]);
    await writeWithSql(sql, register, FIRST_VERSION);
  }
  await sql('analyze');
}
