import pg from 'pg';
import { inParallel } from './concurrency.ts';

export type SqlClient = (query: pg.QueryConfig) => Promise<pg.QueryResult>;

const POOL_SIZE = 10;
const PIPELINES = 2;

/** The two ways in which pg runs many queries at once. The targets are judged against the faster. */
export const SQL_CLIENTS = {
  pool: {
    label: `pool of ${POOL_SIZE}`,
    async open(connectionString: string): Promise<SqlClient> {
      // Idle connections stay, and with them their prepared statements.
      const pool = new pg.Pool({ connectionString, max: POOL_SIZE, idleTimeoutMillis: 0 });
      await inParallel(POOL_SIZE, async () => void (await pool.query('select')));
      return (query) => pool.query(query);
    },
  },
  pipeline: {
    label: `${PIPELINES} pipelined connections`,
    async open(connectionString: string): Promise<SqlClient> {
      const config = { connectionString, pipeline: true };
      const clients = Array.from({ length: PIPELINES }, () => new pg.Client(config));
      await Promise.all(clients.map((client) => client.connect()));
      let sent = 0;
      return (query) => clients[sent++ % PIPELINES]!.query(query);
    },
  },
};

export type SqlClientKind = keyof typeof SQL_CLIENTS;

/** The whole check in Postgres. It knows roles alone, which is all that the plain policy has. */
export async function joinAllows(client: SqlClient, user: string, permission: string): Promise<boolean> {
  const { rowCount } = await client({
    name: 'allows',
    text: `select from rbac.user_roles join rbac.role_permissions using (role)
           where user_id = $1 and permission = $2 limit 1`,
    values: [user, permission],
  });
  return rowCount === 1;
}

export async function loadPermissions(client: SqlClient, user: string): Promise<Set<string>> {
  const { rows } = await client({
    name: 'permissions',
    text: `select string_agg(permission, ',') as names
           from rbac.user_roles join rbac.role_permissions using (role) where user_id = $1`,
    values: [user],
  });
  return new Set(rows[0].names?.split(','));
}
