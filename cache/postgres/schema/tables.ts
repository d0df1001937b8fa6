import { FORMAT } from './constants.ts';

export const TABLES_SQL: string = `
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
