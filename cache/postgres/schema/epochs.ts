import { AS_OWNER } from './constants.ts';

export const EPOCHS_SQL: string = `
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
