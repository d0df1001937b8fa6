import { FIRST_USER_OID } from './constants.ts';
import { INDEXED, type Routine } from './routine.ts';

/** Settings that decide which table a name means, or how a value is read and spelt. */
const SHAPING_SETTINGS = [
  'search_path',
  'role',
  'timezone',
  'datestyle',
  'intervalstyle',
  'default_text_search_config',
  'bytea_output',
  'extra_float_digits',
  'lc_monetary',
  'lc_numeric',
  'lc_time',
];

/**
 * Users' own objects that any query can reach without naming a table: the functions behind operators and casts,
 * collations and text search. It is empty where there are none.
 */
export const SHARED_OBJECTS: string = `array_to_string(array(
      select concat(o.xmin, ' ', (select p.xmin from pg_proc p where p.oid = o.oprcode))
        from pg_operator o where o.oid >= ${FIRST_USER_OID}
      union all select concat(k.xmin, ' ', (select p.xmin from pg_proc p where p.oid = k.castfunc))
        from pg_cast k where k.oid >= ${FIRST_USER_OID}
      union all select xmin::text from pg_collation where oid >= ${FIRST_USER_OID}
      union all select concat(xmin, cfgnamespace::regnamespace) from pg_ts_config where oid >= ${FIRST_USER_OID}
      union all select xmin::text from pg_ts_config_map where mapcfg >= ${FIRST_USER_OID}
      union all select concat(xmin, dictnamespace::regnamespace) from pg_ts_dict where oid >= ${FIRST_USER_OID}), ',')`;

/** Any DDL gives a catalog row a new xmin, so a list of those stands for a definition. */
export const DIGEST_ROUTINES: readonly Routine[] = [
  {
    name: 'types_within',
    parameters: 'types oid[]',
    returns: 'oid[]',
    isStable: true,
    settings: INDEXED,
    body: `
-- These types with all that they are made of, through arrays, domains, composites and ranges.
begin
  return array(
    with recursive within(type) as (
      select unnest(types)
      union select part from within, lateral (select * from pg_type where oid = type offset 0) t, lateral (
        values (t.typelem), (t.typbasetype)
        union all select atttypid from pg_attribute where attrelid = t.typrelid and attnum > 0
        union all select rngsubtype from pg_range where t.oid in (rngtypid, rngmultitypid)) parts(part)
      where part <> 0
    ) select type from within order by 1);
end`,
  },
  {
    name: 'types_digest',
    parameters: 'types oid[]',
    returns: 'text',
    isStable: true,
    settings: INDEXED,
    body: `
begin
  if types is null then
    return null;
  end if;
  return array(
    select concat(t.xmin,
      array(select e.xmin from pg_enum e where e.enumtypid = t.oid order by e.enumsortorder),
      array(select a.xmin from pg_attribute a where a.attrelid = t.typrelid and a.attnum > 0 order by a.attnum))
    from unnest(leasehold.types_within(types)) type, lateral (select xmin, * from pg_type where oid = type offset 0) t);
end`,
  },
  {
    name: 'catalog_digest',
    parameters: 'relids oid[]',
    returns: 'text',
    isStable: true,
    settings: INDEXED,
    body: `
-- Covers every catalog row that the tables' fingerprints do, in one pass. While it stays the same, so do they.
begin
  return (select encode(sha224(concat(c.versions, c.storage, c.rights, a.versions, a.rights, leasehold.types_digest(a.types),
      array(select (n.xmin, has_schema_privilege(n.oid, 'usage')) from pg_namespace n where n.oid = any (c.schemas)),
      array(select t.xmin from pg_trigger t where t.tgrelid = any (relids)),
      array(select r.xmin from pg_rewrite r where r.ev_class = any (relids)),
      array(select h.xmin from pg_inherits h where h.inhrelid = any (relids)),
      array(select h.xmin from pg_inherits h where h.inhparent = any (relids)),
      ${SHARED_OBJECTS})::bytea), 'base64')
    from (select array_agg(xmin) as versions, array_agg(relfilenode) as storage, array_agg(relnamespace) as schemas,
            array_agg(has_table_privilege(oid, 'select')) as rights
          from pg_class where oid = any (relids)) c,
      (select array_agg(xmin) as versions, array_agg(atttypid) filter (where atttypid >= ${FIRST_USER_OID}) as types,
         array_agg(has_column_privilege(attrelid, attnum, 'select')) filter (where attacl is not null) as rights
       from pg_attribute where attrelid = any (relids) and attnum > 0) a);
end`,
  },
  {
    name: 'session_view',
    parameters: 'path text, relids oid[]',
    returns: 'json',
    isStable: true,
    settings: INDEXED,
    body: `
-- Which tables this search path finds by their bare names, and what a new connection of this role would be set to.
declare
  defaults text := '{}';
begin
  -- Some administrators withhold this catalog.
  if has_table_privilege('pg_db_role_setting', 'select') then
    defaults := array(
      select concat_ws(' ', setdatabase, setrole, setting) from pg_db_role_setting, unnest(setconfig) setting
      where setdatabase in (0, (select oid from pg_database where datname = current_database()))
        and setrole in (0, quote_ident(session_user)::regrole::oid)
        and lower(split_part(setting, '=', 1)) = any ('{${SHAPING_SETTINGS.join()}}') order by 1);
  end if;
  path := set_config('search_path', path, true);
  return pg_catalog.json_build_object('defaults', defaults, 'isOnPath',
    array(select pg_catalog.pg_table_is_visible(relid) from pg_catalog.unnest(relids) relid));
end`,
  },
];
