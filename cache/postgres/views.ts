import pg from 'pg';
import { type Query, queryJson } from './connections.ts';
import { USE_OWN_PATH } from './schema/constants.ts';
import { qualifiedName, type TableName } from './table-name.ts';

/** The schema of the plain view that this search path finds by that name, or null if it finds none. */
export function findView(
  query: Query,
  { schema, name }: TableName,
  searchPath: string,
): Promise<string | null> {
  const text = schema === undefined ? pg.escapeIdentifier(name) : qualifiedName(schema, name);
  return queryJson(
    query,
    `select pg_catalog.set_config('search_path', ${pg.escapeLiteral(searchPath)}, true);
     select (select pg_catalog.to_json(n.nspname) from pg_catalog.pg_class c, pg_catalog.pg_namespace n
       where c.oid = pg_catalog.to_regclass(${pg.escapeLiteral(text)}) and c.relkind = 'v' and n.oid = c.relnamespace)`,
  );
}

/** With every name but Postgres's own qualified. It waits for locks on the view's tables, so no catch-up may ask. */
export async function readViewQuery(query: Query, relid: number): Promise<string> {
  const text = await queryJson<string | null>(
    query,
    `${USE_OWN_PATH}; select to_json(pg_get_viewdef(${relid}::oid))`,
  );
  return text ?? '';
}
