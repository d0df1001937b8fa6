import { captureNameFor } from './capture.ts';
import { FIRST_USER_OID } from './constants.ts';
import { SHARED_OBJECTS } from './digests.ts';
import { INDEXED, OWN_PATH, type Routine } from './routine.ts';

/** A value of these types is shown as the name of some object, and changes when that is renamed. */
const NAMING_TYPES =
  '{regclass,regtype,regproc,regprocedure,regoper,regoperator,regrole,regnamespace,regcollation,aclitem}';

export const SHAPE_ROUTINES: readonly Routine[] = [
  {
    name: 'family',
    parameters: 'root oid',
    returns: 'oid[]',
    isStable: true,
    settings: INDEXED,
    body: `
-- A table with all its partitions and inheritors.
begin
  return array(
    with recursive family(relid) as (
      select root union select i.inhrelid from family f join pg_inherits i on i.inhparent = f.relid
    ) select relid from family order by 1);
end`,
  },
  {
    name: 'trigger_arguments',
    parameters: 'packed bytea',
    returns: 'text[]',
    isStable: true,
    settings: OWN_PATH,
    body: `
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
end`,
  },
  {
    name: 'shapes',
    parameters: 'schemas text[], names text[], known text[]',
    returns: 'json',
    isStable: true,
    settings: INDEXED,
    body: `
-- Describes each table whose fingerprint differs from the known one.
declare
  ours constant oid[] := leasehold.capture_functions();
  shared_objects constant text := ${SHARED_OBJECTS};
  changed json[] := '{}';
  root oid;
  has_heirs boolean;
  is_view boolean;
  withheld text;
  family oid[];
  fingerprint text;
  description json;
begin
  for i in 1 .. cardinality(names) loop
    select c.oid, c.relhassubclass, c.relkind = 'v', case
        when not has_schema_privilege(c.relnamespace, 'usage') then 'the schema'
        when not has_table_privilege(c.oid, 'select') then array(select attnum from pg_attribute
          where attrelid = c.oid and not has_column_privilege(c.oid, attnum, 'select') order by attnum)::text end
      into root, has_heirs, is_view, withheld from pg_class c
      where c.relname = names[i]::name
        and c.relnamespace = (select oid from pg_namespace where nspname = schemas[i]::name);
    family := case when has_heirs then leasehold.family(root) else array[root] end;

    -- Entries in Redis carry this, so a part that is added to it should be empty for an ordinary table.
    select encode(sha224(textsend(concat(
      array(
        select concat_ws(' ', c.oid, c.xmin, c.relfilenode,
          array(select t.xmin from pg_trigger t where t.tgrelid = c.oid and t.tgfoid = any (ours) order by t.tgname),
          array(select h.xmin from pg_inherits h where h.inhrelid = c.oid order by h.inhseqno))
        from unnest(family) f(relid), lateral (select oid, xmin, relfilenode from pg_class where oid = f.relid offset 0) c),
      array(
        select concat(a.xmin, case when a.atttypid >= ${FIRST_USER_OID} then leasehold.types_digest(array[a.atttypid]) end)
        from pg_attribute a where a.attnum > 0
          and a.attrelid = any (family) and (a.attrelid = root or a.attgenerated = 'v') order by a.attrelid, a.attnum),
      shared_objects, withheld,
      -- A view's query, and the tables that it names: renaming one changes the query's text.
      case when is_view then array(
        select concat_ws(' ', r.xmin, c.xmin, (select xmin from pg_namespace where oid = c.relnamespace))
        from pg_rewrite r join pg_depend d on d.classid = 'pg_rewrite'::regclass and d.objid = r.oid
          left join pg_class c on d.refclassid = 'pg_class'::regclass and c.oid = d.refobjid
        where r.ev_class = root order by 1) end))), 'base64')
      into fingerprint;
    continue when fingerprint = known[i];

    description := json_build_object(
      'position', i - 1,
      'fingerprint', fingerprint,
      'isView', is_view,
      'columns', (
        select json_object_agg(a.attname, case
          -- A row trigger sees a virtual column as null.
          when a.attgenerated = 'v' then 'inexact'
          when a.atttypid in ('int2'::regtype, 'int4'::regtype, 'int8'::regtype) then 'integer'
          when a.atttypid in ('text'::regtype, 'varchar'::regtype)
            and (select collisdeterministic from pg_collation where oid = a.attcollation) then 'text'
          when a.atttypid = 'uuid'::regtype then 'uuid'
          when a.atttypid = 'bool'::regtype then 'boolean'
          else 'inexact' end)
        from pg_attribute a where a.attrelid = root and a.attnum > 0 and not a.attisdropped),
      'namesObjects', '${NAMING_TYPES}'::regtype[]::oid[]
        && leasehold.types_within(array(select atttypid from pg_attribute where attrelid = root and attnum > 0)),
      'members', array(
        select json_build_object(
          'relid', c.oid::int8,
          'name', c.oid::regclass::text,
          'kind', c.relkind,
          'rowSecurity', c.relrowsecurity and c.oid = root,
          'hasParent', exists (select from pg_inherits h where h.inhrelid = c.oid),
          'triggers', array(
            select json_build_object(
              'type', t.tgtype, 'enabled', t.tgenabled, 'arguments', arguments)
            from pg_trigger t, leasehold.trigger_arguments(t.tgargs) arguments
            where t.tgrelid = c.oid and t.tgfoid = any (ours) and t.tgqual is null and t.tgattr::text = ''
              -- The function, and not the arguments, decides which keys are recorded.
              and (select proname from pg_proc where oid = t.tgfoid) = ${captureNameFor('(arguments[2:])')}))
        from pg_class c where c.oid = any (family)));
    -- On its own, this appends in place.
    changed := changed || description;
  end loop;
  return array_to_json(changed);
end`,
  },
];
