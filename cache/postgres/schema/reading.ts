import { INDEXED, MAX_CATCH_UP_TAGS } from './constants.ts';

export const READING_SQL: string = `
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
