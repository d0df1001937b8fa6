import { INDEXED } from './constants.ts';

export const SHAPES_SQL: string = `
-- A table with all its partitions and inheritors.
create or replace function leasehold.family(root oid) returns oid[] language plpgsql stable ${INDEXED} as $$
begin
  return array(
    with recursive family(relid) as (
      select root union select i.inhrelid from family f join pg_inherits i on i.inhparent = f.relid
    ) select relid from family order by 1);
end $$;

create or replace function leasehold.trigger_arguments(packed bytea) returns text[] language plpgsql stable
set search_path = pg_catalog, pg_temp as $$
declare
  arguments text[] := '{}';
  ends_at int;
begin
  loop
    ends_at := position(decode('00', 'hex') in packed);
    exit when ends_at = 0;
    arguments := arguments || convert_from(substr(packed, 1, ends_at - 1), getdatabaseencoding());
    packed := substr(packed, ends_at + 1);
  end loop;
  return arguments;
end $$;

-- Covers every catalog row that the tables' fingerprints do, in one pass. While it stays the same, so do they.
create or replace function leasehold.catalog_digest(relids oid[]) returns text language plpgsql stable ${INDEXED} as $$
begin
  return encode(sha224(textsend(concat(
    array(select c.xmin from pg_class c where c.oid = any (relids)),
    array(select c.relfilenode from pg_class c where c.oid = any (relids)),
    array(select n.xmin from pg_namespace n
          where n.oid = any (array(select relnamespace from pg_class where oid = any (relids)))),
    array(select t.xmin from pg_trigger t where t.tgrelid = any (relids)),
    array(select h.xmin from pg_inherits h where h.inhrelid = any (relids)),
    array(select h.xmin from pg_inherits h where h.inhparent = any (relids)),
    array(select case when a.atttypid < 16384 then a.xmin::text else
            concat(a.xmin, array(select e.xmin from pg_enum e where e.enumtypid = a.atttypid)) end
          from pg_attribute a where a.attrelid = any (relids) and a.attnum > 0)))), 'base64');
end $$;

-- Describes each table whose fingerprint differs from the known one. Any DDL gives a catalog row a new xmin.
create or replace function leasehold.shapes(schemas text[], names text[], known text[]) returns json
language plpgsql stable ${INDEXED} as $$
declare
  ours constant oid[] := leasehold.capture_functions();
  changed json[] := '{}';
  root oid;
  has_heirs boolean;
  family oid[];
  fingerprint text;
begin
  for i in 1 .. cardinality(names) loop
    select c.oid, c.relhassubclass into root, has_heirs from pg_class c
      where c.relname = names[i]::name
        and c.relnamespace = (select oid from pg_namespace where nspname = schemas[i]::name);
    family := case when has_heirs then leasehold.family(root) else array[root] end;

    select encode(sha224(textsend(concat(
      array(
        select concat_ws(' ', c.oid, c.xmin, c.relfilenode,
          array(select t.xmin from pg_trigger t where t.tgrelid = c.oid and t.tgfoid = any (ours) order by t.tgname),
          array(select h.xmin from pg_inherits h where h.inhrelid = c.oid order by h.inhseqno))
        from unnest(family) f(relid), lateral (select oid, xmin, relfilenode from pg_class where oid = f.relid offset 0) c),
      array(
        select concat(a.xmin, case when a.atttypid >= 16384 then
          array(select e.xmin from pg_enum e where e.enumtypid = a.atttypid order by e.enumsortorder) end)
        from pg_attribute a where a.attrelid = root and a.attnum > 0 order by a.attnum)))), 'base64')
      into fingerprint;
    continue when fingerprint = known[i];

    changed := changed || json_build_object(
      'position', i - 1,
      'fingerprint', fingerprint,
      'columns', (
        select json_object_agg(a.attname, case
          when a.atttypid in ('int2'::regtype, 'int4'::regtype, 'int8'::regtype) then 'integer'
          when a.atttypid in ('text'::regtype, 'varchar'::regtype) and l.collisdeterministic then 'text'
          when a.atttypid = 'uuid'::regtype then 'uuid'
          when a.atttypid = 'bool'::regtype then 'boolean'
          else 'inexact' end)
        from pg_attribute a left join pg_collation l on l.oid = a.attcollation
        where a.attrelid = root and a.attnum > 0 and not a.attisdropped),
      'members', array(
        select json_build_object(
          'relid', c.oid::int8,
          'name', c.oid::regclass::text,
          'kind', c.relkind,
          'rowSecurity', c.relrowsecurity and c.oid = root,
          'hasParent', exists (select from pg_inherits h where h.inhrelid = c.oid),
          'triggers', array(
            select json_build_object(
              'type', t.tgtype, 'enabled', t.tgenabled, 'arguments', leasehold.trigger_arguments(t.tgargs))
            from pg_trigger t
            where t.tgrelid = c.oid and t.tgfoid = any (ours) and t.tgqual is null and t.tgattr::text = ''))
        from pg_class c where c.oid = any (family)));
  end loop;
  return array_to_json(changed);
end $$;`;
