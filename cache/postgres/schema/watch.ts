import { TAKE_INSTALL_LOCK } from './constants.ts';

export const WATCH_SQL: string = `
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
