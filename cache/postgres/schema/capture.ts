import { AS_OWNER, DOORBELL_CHANNEL, INDEXED, MAX_TAGGED_ROWS, MAX_TAG_BYTES } from './constants.ts';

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

export const CAPTURE_SQL: string = `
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
