// A register is one value in the database, which its writer counts up. So an answer shows which write it came from.
import { ABSENT } from '../history/events.ts';
import { importFrom, type Version } from '../library.ts';
import {
  agreed,
  BIT_NAMES,
  type Carrier,
  CARRIERS,
  namesOf,
  TERM_COLUMNS,
  termsIn,
  valueOf,
  VERSION_BITS,
  WILDCARDS,
} from './carriers.ts';
import { RELAYS_SQL } from './relays.ts';
import { createTeamSql, KEPT, regularsOf } from './teams.ts';

export type Kind = 'user' | 'account' | 'setting' | 'ticket' | 'team';
export type Sql = (text: string, values?: unknown[]) => Promise<any[]>;

export interface Register {
  /** Its position in REGISTERS. */
  readonly index: number;
  readonly kind: Kind;
  /** The primary key of its rows. */
  readonly id: number;
  /** For a user or a team: the names under which it is read. */
  readonly names: readonly string[];
  /** For a user: the table of each copy. */
  readonly carriers: readonly Carrier[];
  /** For a user: the one tenant in which it has its value, whether denies spell it, and whether each write expires. */
  readonly tenant?: string;
  readonly effect?: 'deny';
  readonly expires?: boolean;
}

/** What each register holds, in the order of REGISTERS. */
export type State = { value: number; expiresAt?: number }[];

export const FIRST_VERSION = 1;
export const TICKET_ROWS = 100_000;
const TENANTS = ['north', 'south'];

/** A user for every way to pick the tables of its two copies, among those that have a column for `term`. */
function usersWith(term?: string) {
  const able = CARRIERS.filter(({ terms }) => !term || terms.includes(term));
  return able.flatMap((second) => able.map((first) => ({ carriers: [first, second] })));
}

const inTenant = (user, n: number) => ({ ...user, tenant: TENANTS[n % TENANTS.length] });
const denied = usersWith('effect').map((user) => ({ ...user, effect: 'deny' }));
const expiring = usersWith('expiresAt').map((user) => ({ ...user, expires: true }));
const USERS = [
  ...usersWith(),
  ...expiring,
  ...denied,
  ...[...usersWith(), ...expiring, ...denied].map(inTenant),
  ...usersWith(),
  ...usersWith(),
];
const COUNTS = { user: USERS.length, account: 32, setting: 4, ticket: 8, team: 4 };

export const REGISTERS: Register[] = [];
for (const [kind, count] of Object.entries(COUNTS) as [Kind, number][]) {
  for (let n = 0; n < count; n++) {
    const { carriers, ...terms } = kind === 'user' ? USERS[n] : { carriers: [] };
    // A twin holds the same role, which makes that role's tags shared between entries.
    const hasTwin = carriers.every(({ ownerColumn }) => ownerColumn === 'role');
    const userNames = hasTwin ? [`user-${n}`, `twin-${n}`] : [`user-${n}`];
    const id = kind === 'ticket' ? ((n + 1) * TICKET_ROWS) / count : n + 1;
    const names = kind === 'team' ? regularsOf(id) : userNames;
    REGISTERS.push({ index: REGISTERS.length, kind, id, names, carriers, ...terms });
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
  if (kind === 'team') return KEPT;
  return kind === 'user' ? version % 2 ** VERSION_BITS : version;
}

/** Taken first, so that a COMMIT whose writer gave up on it cannot land after the next write. */
export const LOCK_USER = 'select from rbac.roles where name = $1 for no key update';

/** A user's takes several statements, and belongs in a transaction. */
export async function writeWithSql(
  sql: Sql,
  register: Register,
  value: number,
  expiresAt?: Date,
): Promise<void> {
  const { kind, id, names, carriers } = register;
  if (kind !== 'user') {
    // The condition makes a statement harmless that arrives after its writer has moved on.
    const update = (table) => `update ${table} set version = $2 where id = $1 and version < $2`;
    await sql(`with copy as (${update(`${kind}_copy`)}) ${update(kind)}`, [id, value]);
    return;
  }
  await sql(LOCK_USER, [names[0]]);
  for (const [copy, carrier] of carriers.entries()) {
    const { table, ownerColumn, nameColumn } = carrier;
    const terms = Object.entries(termsIn(carrier, { ...register, expiresAt }));
    const columns = [ownerColumn, nameColumn, ...terms.map(([name]) => TERM_COLUMNS[name])];
    const values = ['$1', 'unnest($3::text[])', ...terms.map((_, n) => `$${n + 4}`)];
    const wanted = namesOf(copy, value, register.effect);
    await sql(
      `with dropped as (
         delete from ${table} where ${ownerColumn} = $1 and ${nameColumn} = any ($2) and ${nameColumn} <> all ($3))
       insert into ${table} (${columns}) select ${values} on conflict do nothing`,
      [names[0], BIT_NAMES[copy], wanted, ...terms.map(([, term]) => term)],
    );
    if (!expiresAt) continue;
    await sql(`update ${table} set expires_at = $3 where ${ownerColumn} = $1 and ${nameColumn} = any ($2)`, [
      names[0],
      wanted,
      expiresAt,
    ]);
  }
}

async function readWithSql(
  sql: Sql,
  { kind, id, names, carriers, effect, expires }: Register,
): Promise<State[number]> {
  const versionIn = async (table) =>
    (await sql(`select version from ${table} where id = $1`, [id]))[0]?.version ?? ABSENT;
  if (kind === 'team') return { value: KEPT };
  if (kind === 'ticket') return { value: await versionIn(kind) };
  if (kind !== 'user') return { value: agreed(await versionIn(kind), await versionIn(`${kind}_copy`)) };
  const selects = carriers.map(
    ({ table, ownerColumn, nameColumn }) =>
      `select ${nameColumn} as name, ${expires ? 'expires_at' : 'null'} as until from ${table} where ${ownerColumn} = $1`,
  );
  const rows = await sql(selects.join(' union '), [names[0]]);
  return {
    value: valueOf((name) => rows.some((row) => row.name === name) !== (effect === 'deny')),
    expiresAt: rows.find(({ until }) => until)?.until.getTime(),
  };
}

/** Without the library. Nothing may be writing meanwhile, unless `sql` keeps one snapshot. */
export async function readState(sql: Sql): Promise<State> {
  const state = [];
  for (const register of REGISTERS) state.push(await readWithSql(sql, register));
  return state;
}

export function fillTicketsSql(version: number): string {
  return `insert into ticket select generate_series(1, ${TICKET_ROWS}), ${version}`;
}

async function createUser(sql: Sql, register: Register): Promise<void> {
  const { names, tenant, effect } = register;
  const assign = (roles: readonly string[], where?: string) =>
    sql(
      'insert into rbac.user_roles (user_id, role, tenant) select u, r, $3 from unnest($1::text[]) u, unnest($2::text[]) r',
      [names, roles, where],
    );
  await sql('insert into rbac.roles values ($1)', [names[0]]);
  await sql('insert into rbac.users (id) select unnest($1::text[])', [names]);
  await assign([names[0]], tenant);
  if (effect === 'deny') await assign(WILDCARDS);
  await writeWithSql(sql, register, FIRST_VERSION);
  if (!tenant) return;

  // In the other tenant it is allowed or denied everything, which would change its value if it leaked.
  const other = TENANTS.find((one) => one !== tenant);
  if (effect !== 'deny') return void (await assign(WILDCARDS, other));
  await sql(
    `insert into rbac.user_permissions (user_id, permission, effect, tenant)
     select u, p, 'deny', $3 from unnest($1::text[]) u, unnest($2::text[]) p`,
    [names, WILDCARDS, other],
  );
}

export async function createRegisters(sql: Sql, version: Version): Promise<void> {
  const { RBAC_SQL } = await importFrom(version, 'src/permissions/rbac/tables.ts');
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
  await sql('create view setting_view as select id, version from setting');
  await sql('insert into rbac.permissions select unnest($1::text[])', [[...BIT_NAMES.flat(), ...WILDCARDS]]);
  await sql(`
    insert into rbac.roles table rbac.permissions;
    insert into rbac.role_permissions (role, permission) select name, name from rbac.permissions`);
  for (const register of BY_KIND.user) await createUser(sql, register);
  for (const { id } of BY_KIND.team) await sql(createTeamSql(id));
  await sql(RELAYS_SQL);
  await sql('analyze');
}
