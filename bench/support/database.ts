import pg from 'pg';
import { type PostgresOptions, PostgresServer } from '../../scripts/postgres-server.ts';
import { RBAC_SQL } from '../../src/permissions/rbac/tables.ts';
import type { Policy } from '../workloads/policy.ts';
import { openService } from './service.ts';

export type Database = Awaited<ReturnType<typeof connectTo>>;

/** For peers that cache whole users. Each name has a newline on both sides. */
const USER_GRANTS_VIEW = `
  create view user_grants as select id, E'\\n' || coalesce((
    select string_agg(permission || E'\\n', '') from rbac.user_roles join rbac.role_permissions using (role)
    where user_id = users.id), '') as permissions
  from rbac.users`;

export async function connectTo(url: string) {
  const client = new pg.Client(url).on('error', () => {});
  await client.connect();
  return {
    url,
    client,
    sql: async (text: string, values?: unknown[]) => (await client.query(text, values)).rows,
    [Symbol.asyncDispose]: () => client.end(),
  };
}

/** A new server on loopback, so that no section inherits another's dead rows or background work. */
export async function startPostgres(settings: PostgresOptions['settings'] = {}) {
  const server = await PostgresServer.create({ settings: { max_connections: 500, ...settings } });
  let databases = 0;
  const createDatabase = async (): Promise<Database> => {
    const name = `bench_${databases++}`;
    await using admin = await connectTo(server.url());
    await admin.sql(`create database ${name}`);
    return await connectTo(server.url(name));
  };
  return {
    createDatabase,
    async databaseWith(policy: Policy): Promise<Database> {
      const database = await createDatabase();
      await seed(database, policy);
      return database;
    },
    [Symbol.asyncDispose]: () => server.destroy(),
  };
}

async function seed({ sql, url }: Database, policy: Policy): Promise<void> {
  const insert = (table: string, columns: string, rows: readonly object[]) =>
    sql(
      `insert into rbac.${table} (${columns})
       select ${columns} from json_populate_recordset(null::rbac.${table}, $1)`,
      [JSON.stringify(rows)],
    );
  const flatten = <Item>(
    map: ReadonlyMap<string, Iterable<Item>>,
    row: (key: string, item: Item) => object,
  ) => [...map].flatMap(([key, items]) => Array.from(items, (item) => row(key, item)));
  const granted = [...policy.roles.values()].flatMap(({ allow, deny }) => [...allow, ...deny]);
  const grantsTo = (effect: 'allow' | 'deny') =>
    [...policy.roles].flatMap(([role, grants]) =>
      [...grants[effect]].map((permission) => ({ role, permission, effect })),
    );

  // The rows go in before the triggers do, and without the checks of foreign keys, to save time.
  await sql(`${RBAC_SQL} ${USER_GRANTS_VIEW}; set session_replication_role = replica`);
  await insert(
    'users',
    'id',
    policy.users.map((id) => ({ id })),
  );
  await insert(
    'roles',
    'name',
    [...policy.roles.keys()].map((name) => ({ name })),
  );
  await insert(
    'permissions',
    'name',
    [...new Set([...policy.permissions, ...granted])].map((name) => ({ name })),
  );
  await insert('role_permissions', 'role, permission, effect', [...grantsTo('allow'), ...grantsTo('deny')]);
  await insert(
    'user_roles',
    'user_id, role, tenant, expires_at',
    flatten(policy.assignments, (user_id, { role, tenant, expiresAt }) => ({
      user_id,
      role,
      tenant,
      expires_at: expiresAt,
    })),
  );
  await insert(
    'user_permissions',
    'user_id, permission',
    flatten(policy.direct, (user_id, permission) => ({ user_id, permission })),
  );
  await sql('reset session_replication_role');
  await sql('vacuum analyze');
  await (await openService(url))[Symbol.asyncDispose]();
}
