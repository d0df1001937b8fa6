/** The version of everything in the schema `leasehold`, and of the triggers. Raise it with any change to this file. */
export const FORMAT = 1;
export const DOORBELL_CHANNEL = 'leasehold';
/** A statement that changes more rows than this records "every row" in place of their keys. */
export const MAX_TAGGED_ROWS = 500;
/** Longer tags are not recorded, since they would overflow the journal's index. */
export const MAX_TAG_BYTES = 1400;
/** A catch-up returns at most this many tags, so that applying it cannot stall the event loop. */
const MAX_CATCH_UP_TAGS = 5000;
/** Serialises installs. The number is "leasehol" in ASCII. */
export const TAKE_INSTALL_LOCK = 'select pg_advisory_xact_lock(7810756276994469740)';

// The journal is small when it is analysed and large a moment later, so a cached plan must not scan it.
const INDEXED = `set search_path = pg_catalog, pg_temp set enable_seqscan = off set jit = off
set plan_cache_mode = force_generic_plan`;
const AS_OWNER = 'security definer set search_path = pg_catalog, pg_temp';

const tables = `
create schema if not exists leasehold;

do $$
begin
  if to_regprocedure('leasehold.format()') is not null then
    if leasehold.format() > ${FORMAT} then
      raise exception 'The schema leasehold has format %, newer than ${FORMAT}. Upgrade leasehold.', leasehold.format();
    end if;
  else
    create function leasehold.format() returns int language sql stable return ${FORMAT};
  end if;

  -- Unlogged: no WAL, no place in a logical publication, and lost exactly when commits may have been.
  if to_regclass('leasehold.journal') is null then
    create unlogged table leasehold.journal (
      relid oid not null,
      tag text collate "C" not null,
      xid xid8 not null,
      primary key (relid, tag, xid)
    );
    create index journal_xid on leasehold.journal (xid);
  end if;

  if to_regclass('leasehold.state') is null then
    create unlogged table leasehold.state (
      only_row boolean primary key default true check (only_row),
      incarnation text not null,
      prepared_before xid8[] not null,
      epoch uuid not null default gen_random_uuid(),
      horizon xid8 not null default '0',
      next_horizon xid8 not null default pg_snapshot_xmin(pg_current_snapshot()),
      next_horizon_taken_at timestamptz not null default now()
    );
  end if;
end $$;

-- USAGE on the schema is the one right that admits a reader.
grant select on leasehold.journal, leasehold.state to public;`;

/**
 * A trigger function's body, for format(): %1$s is a row's tags from its columns, %2$s from OLD and %3$s from NEW.
 * The trigger's first argument is 'notify' or 'quiet'. The rest are the keys, for readers of the catalog.
 */
const CAPTURE_BODY = `
#variable_conflict use_column
declare
  tags text[] := '{"",*}';
  counter text;
  row_count int := 0;
begin
  begin
    if tg_level = 'ROW' then
      counter := 'leasehold.rows_' || tg_relid;
      row_count := coalesce(nullif(current_setting(counter, true), ''), '0')::int + 1;
      counter := set_config(counter, row_count::text, true);
      if row_count <= ${MAX_TAGGED_ROWS} then
        tags := case when tg_op <> 'INSERT' then %2$s end || case when tg_op <> 'DELETE' then %3$s end;
      end if;
    elsif tg_op = 'INSERT' then
      tags := array(select %1$s from new_rows limit ${MAX_TAGGED_ROWS + 1});
      row_count := array_length(tags, 1);
    elsif tg_op = 'DELETE' then
      tags := array(select %1$s from old_rows limit ${MAX_TAGGED_ROWS + 1});
      row_count := array_length(tags, 1);
    elsif tg_op = 'UPDATE' then
      tags := array(select %1$s from old_rows union all select %1$s from new_rows limit ${2 * MAX_TAGGED_ROWS + 2});
      row_count := array_length(tags, 1) / 2;
    end if;
  exception when others then
    -- A migration renamed, retyped or dropped a key column. The write must still succeed, and be seen.
    row_count := ${MAX_TAGGED_ROWS + 1};
  end;
  if row_count is null then
    return null;
  elsif row_count > ${MAX_TAGGED_ROWS} then
    tags := '{"",*}';
  end if;

  insert into leasehold.journal
    select tg_relid, tag, pg_current_xact_id() from unnest(tags) tag where octet_length(tag) <= ${MAX_TAG_BYTES}
    on conflict do nothing;
  if tg_argv[0] = 'notify' then
    notify ${DOORBELL_CHANNEL};
  end if;
  return null;
end`;

const capture = `
-- Each list of keys gets a function of its own, because planning dynamic SQL would triple a trigger's cost.
-- It runs as the schema's owner, since a writer may have no rights here. concat() spells values with output
-- functions alone; a cast could run another role's code as that owner.
create or replace function leasehold.capture_function(keys text[]) returns regproc language plpgsql ${AS_OWNER} as $$
declare
  name constant text := 'leasehold.capture_' || left(encode(sha224(textsend(keys::text)), 'hex'), 24);
  tags text[];
begin
  if to_regproc(name) is null then
    tags := array(
      select concat('array[''''::text', (
        select string_agg(format(', concat(%L, %s)', key || '=', (
          select string_agg(source || quote_ident(part), ', '','', ' order by n)
          from string_to_table(key, ',') with ordinality parts(part, n))), '')
        from unnest(keys) key), ']')
      from unnest('{"",old.,new.}'::text[]) with ordinality sources(source, n) order by n);
    execute format('create function %s() returns trigger language plpgsql ${AS_OWNER} as %L',
      name, format($body$${CAPTURE_BODY}$body$, variadic tags));
    execute format('grant execute on function %s to public', name);
  end if;
  return name::regproc;
end $$;

create or replace function leasehold.capture_functions() returns oid[] language plpgsql stable ${INDEXED} as $$
begin
  return array(select oid from pg_proc
    where proname like 'capture%' and pronamespace = 'leasehold'::regnamespace and prorettype = 'trigger'::regtype);
end $$;`;

const shapes = `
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

const watch = `
-- Puts our triggers on a table. Keys and the doorbell are only ever added, so services cannot undo each other's.
create or replace function leasehold.watch(target regclass, keys text[] default '{}', notify boolean default true)
returns void language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  family constant oid[] := leasehold.family(target);
  member record;
  wanted record;
  rings boolean;
  all_keys text[];
  invocation text;
begin
  ${TAKE_INSTALL_LOCK.replace('select', 'perform')};
  for member in
    select c.oid, c.oid::regclass as name,
      c.relkind = 'p' or exists (select from pg_inherits h where h.inhrelid = c.oid) as by_row,
      c.relispartition and c.oid <> target as gets_clone,
      'leasehold_row_' || left(encode(sha224(textsend(c.relname)), 'hex'), 8) as row_trigger
    from pg_class c where c.oid = any (family) order by c.oid <> target, c.oid
  loop
    select notify or bool_or(n = 1 and argument = 'notify'), coalesce(array_agg(distinct argument) filter (where n > 1), '{}')
      into rings, all_keys
      from (
        select a.argument, a.n
          from pg_trigger t, unnest(leasehold.trigger_arguments(t.tgargs)) with ordinality a(argument, n)
          where t.tgrelid = member.oid and t.tgfoid = any (leasehold.capture_functions())
        union all select unnest(keys), 2
      ) known
      where n = 1 or string_to_array(argument, ',') <@
        array(select attname::text collate "default" from pg_attribute where attrelid = member.oid);
    invocation := format('%s(%s)', leasehold.capture_function(all_keys), (
      select string_agg(quote_literal(argument), ', ')
      from unnest(array[case when rings then 'notify' else 'quiet' end] || all_keys) argument));

    -- Statement triggers are cheapest, but miss writes through a parent, writes straight to a partition,
    -- and logical replication's apply. Row triggers cover those.
    for wanted in
      select * from (values
        ('leasehold_truncate', 'truncate', 'for each statement', 'always', true),
        ('leasehold_insert', 'insert', 'referencing new table as new_rows', 'always', not member.by_row),
        ('leasehold_update', 'update', 'referencing old table as old_rows new table as new_rows', 'always', not member.by_row),
        ('leasehold_delete', 'delete', 'referencing old table as old_rows', 'always', not member.by_row),
        ('leasehold_replica', 'insert or update or delete', 'for each row', 'replica', not member.by_row),
        (member.row_trigger, 'insert or update or delete', 'for each row', 'always', member.by_row and not member.gets_clone)
      ) triggers(name, events, level, mode, needed) where needed
    loop
      execute format('create or replace trigger %I after %s on %s %s execute function %s',
        wanted.name, wanted.events, member.name, wanted.level, invocation);
      execute format('alter table %s enable %s trigger %I', member.name, wanted.mode, wanted.name);
    end loop;
  end loop;
end $$;

create or replace function leasehold.unwatch(target regclass) returns void language plpgsql
set search_path = pg_catalog, pg_temp as $$
declare
  ours record;
begin
  for ours in
    select tgname, tgrelid::regclass as name from pg_trigger
    where tgrelid = any (leasehold.family(target)) and tgfoid = any (leasehold.capture_functions()) and tgparentid = 0
  loop
    execute format('drop trigger %I on %s', ours.tgname, ours.name);
  end loop;
end $$;`;

const epochs = `
-- Differs after a restart, a failover, a restore and a clone. A crash empties the unlogged state itself.
-- A prepared transaction outlives a crash and its journal rows do not, so its end counts as well.
create or replace function leasehold.incarnation(prepared_before xid8[] default '{}') returns text
language plpgsql stable as $$
declare
  ended int := 0;
begin
  if cardinality(prepared_before) > 0 then
    select count(*) into ended from unnest(prepared_before) x where pg_visible_in_snapshot(x, pg_current_snapshot());
  end if;
  -- The path holds the ids of the database and of the journal's storage.
  return concat_ws(' ', extract(epoch from pg_postmaster_start_time()), pg_relation_filepath('leasehold.journal'), ended);
end $$;

create or replace function leasehold.begin_epoch() returns void language plpgsql ${AS_OWNER} as $$
begin
  delete from leasehold.state where incarnation <> leasehold.incarnation(prepared_before);
  insert into leasehold.state (incarnation, prepared_before) values (leasehold.incarnation(), array(
    select x from pg_snapshot_xip(pg_current_snapshot()) x
    where exists (select from pg_prepared_xacts p where p.transaction = xid(x) and p.database = current_database())))
    on conflict do nothing;
  -- Rows restored from another cluster may carry ids from our future, which would look new for ever.
  delete from leasehold.journal where xid >= pg_snapshot_xmax(pg_current_snapshot());
end $$;

-- Deletes rows that a snapshot older than the retention could already see. Returns how many: repeat until 0.
-- Timestamps on rows would not do, as a long transaction's rows are old when they first become visible.
create or replace function leasehold.prune(retention interval default '15 minutes', most_rows int default null)
returns int language plpgsql ${AS_OWNER} as $$
declare
  deleted int;
begin
  if not exists (select from leasehold.state where incarnation = leasehold.incarnation(prepared_before)) then
    perform leasehold.begin_epoch();
  end if;
  perform from leasehold.state for update skip locked;
  if not found then
    return 0;
  end if;
  update leasehold.state set horizon = next_horizon, next_horizon = default, next_horizon_taken_at = default
    where next_horizon_taken_at <= now() - retention;
  delete from leasehold.journal where ctid = any (array(
    select ctid from leasehold.journal where xid < (select horizon from leasehold.state) order by xid limit most_rows));
  get diagnostics deleted = row_count;
  return deleted;
end $$;`;

const reading = `
-- Being stable, it reads everything in the one snapshot that it returns. "receipt" is from an earlier reply that
-- found these same tables unchanged: its epoch, its snapshot and its catalog digest.
create or replace function leasehold.catch_up(
  since pg_snapshot, relids oid[], schemas text[], names text[], known text[], receipt text[])
returns json language plpgsql stable ${INDEXED} as $$
declare
  first_unseen constant xid8 := pg_snapshot_xmax(since);
  seen constant text := pg_current_snapshot();
  were_running xid8[];
  changes json;
  tag_count int;
  state record;
  digest text;
  shapes json := '[]';
begin
  -- An equal snapshot means that no transaction has ended since, so that there is nothing to read.
  if since::text <> seen then
    were_running := array(select pg_snapshot_xip(since));
    select json_agg(json_build_array(relid::int8, tag)), count(*) into changes, tag_count from (
      select relid, tag from (
        select relid, tag from leasehold.journal where xid >= first_unseen
        union all select relid, tag from leasehold.journal where xid = any (were_running)
      ) unseen where relids is null or relid = any (relids) limit ${MAX_CATCH_UP_TAGS} + 1) first_tags;
  end if;

  if tag_count > ${MAX_CATCH_UP_TAGS} then
    -- Too many: the quietest tables keep their tags, and the rest count as wholly changed.
    with unseen as materialized (
      select distinct relid, tag from leasehold.journal
      where (xid >= first_unseen or xid = any (were_running)) and (relids is null or relid = any (relids))
    ), sized as (
      select relid, sum(count(*)) over (order by count(*), relid) <= ${MAX_CATCH_UP_TAGS} as fits from unseen group by relid
    )
    select json_agg(json_build_array(relid::int8, tag)) into changes from (
      select relid, tag from unseen where relid in (select relid from sized where fits)
      union all select relid, unnest('{"",*}'::text[]) from sized where not fits) kept;
  end if;

  -- After the journal is read: a TRUNCATE that emptied it meanwhile, even for this snapshot, shows by now.
  select epoch::text, horizon into state from leasehold.state where incarnation = leasehold.incarnation(prepared_before);

  if names is not null then
    digest := case when receipt[1] = state.epoch and receipt[2] = seen then receipt[3] else leasehold.catalog_digest(relids) end;
    if (receipt[1] = state.epoch and receipt[3] = digest) is not true then
      shapes := leasehold.shapes(schemas, names, known);
    end if;
  end if;

  return json_build_object(
    'format', leasehold.format(),
    'epoch', state.epoch,
    'horizon', state.horizon,
    'snapshot', seen,
    'clockMs', extract(epoch from clock_timestamp()) * 1000,
    'changes', coalesce(changes, '[]'),
    'shapes', shapes,
    'digest', digest);
end $$;

-- For each tag, its newest writer and those among "running": enough to tell if a given snapshot saw them all.
create or replace function leasehold.writers(relids oid[], tags text[], oldest xid8, running xid8[])
returns json language plpgsql stable ${INDEXED} as $$
begin
  return (select json_build_object('epoch', s.epoch, 'horizon', s.horizon, 'writers', array(
      select json_build_array(t.n - 1, array[newest.xid] || array(
        select xid from leasehold.journal j where j.relid = t.relid and j.tag = t.tag collate "C" and j.xid = any (running)))
      from unnest(relids, tags) with ordinality t(relid, tag, n), lateral (
        select xid from leasehold.journal j where j.relid = t.relid and j.tag = t.tag collate "C" and j.xid >= oldest
        order by xid desc limit 1) newest))
    from (select) one left join leasehold.state s on s.incarnation = leasehold.incarnation(s.prepared_before));
end $$;

grant execute on all functions in schema leasehold to public;`;

/** Creates the schema `leasehold`. It can be run again, and belongs in one transaction. */
export const SCHEMA_SQL: string = [
  `${TAKE_INSTALL_LOCK};`,
  tables,
  capture,
  shapes,
  watch,
  epochs,
  reading,
].join('\n');
