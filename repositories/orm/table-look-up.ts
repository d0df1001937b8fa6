import type { EntityManager } from '@mikro-orm/postgresql';
import type { TableName } from '../../cache/postgres/table-name.ts';

interface Found {
  /** With the role's name in place of "$user", so that it means the same on any connection. */
  readonly searchPath: string;
  readonly currentSchema: string;
  readonly tables: readonly {
    /** The schema in which its bare name is found. */
    readonly onPath: string | null;
    /** Its `relkind`, or null if there is no such table. */
    readonly kind: string | null;
    /** The columns of its constraints. */
    readonly keys: string[][];
  }[];
}

/** It runs on the application's search path, where a function with closer argument types would beat an unqualified one. */
const LOOK_UP_SQL = `
  select pg_catalog.json_build_object(
    'searchPath', replace(current_setting('search_path'), '"$user"', pg_catalog.quote_ident(current_user)),
    'currentSchema', coalesce(current_schema(), 'public'),
    'tables', array(
      select pg_catalog.json_build_object('onPath', on_path.schema, 'kind', found.relkind, 'keys', array(
        select pg_catalog.array_to_json(array(
          select attname from pg_catalog.unnest(k.conkey) with ordinality u(attnum, n) join pg_attribute a using (attnum)
          where a.attrelid = k.conrelid order by n))
        from pg_constraint k
        where k.contype in ('p', 'u', 'f') and k.conrelid = found.oid
        order by strpos('puf', k.contype::text), k.conname))
      from json_array_elements(?::json) with ordinality t(wanted, position), lateral (
        select (select n.nspname::text from pg_class c join pg_namespace n on n.oid = c.relnamespace
                where c.oid = to_regclass(pg_catalog.quote_ident(t.wanted ->> 'name'))) as schema offset 0) on_path
        left join lateral (select c.oid, c.relkind from pg_class c where c.relname = (t.wanted ->> 'name')::name
          and c.relnamespace = (select oid from pg_namespace where nspname = coalesce(t.wanted ->> 'schema', on_path.schema)::name)
          offset 0) found on true
      order by position))::text as found`;

/** Asks on one of the ORM's own connections, and once for all the tables. */
export async function lookUpTables(em: EntityManager, tables: readonly TableName[]): Promise<Found> {
  const names = JSON.stringify(tables.map(({ schema, name }) => ({ schema, name })));
  const [row] = await em.getConnection('write').execute<{ found: string }[]>(LOOK_UP_SQL, [names]);
  return JSON.parse(row!.found) as Found;
}
