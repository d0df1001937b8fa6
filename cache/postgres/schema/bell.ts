import { DOORBELL_CHANNEL } from './constants.ts';
import { OWN_PATH, type Routine } from './routine.ts';

/*
 * Commits that notify take turns across the whole cluster, so writers ring only when they must. After a ring, every
 * process polls until the bell has been still for a while, and whoever writes meanwhile is found that way.
 * The bell is a sequence, since all sessions see one at once and no rollback undoes it. Its one number holds, from the top:
 * the time of the last ring, whether every process is known to be polling, and the transaction that rang.
 * A wrong value costs lag or speed, and never an answer.
 */
export const BELL = 'bell';
const SEQUENCE = `'leasehold.${BELL}'::regclass`;
const TIME_SHIFT = 33;
const TIME_MASK = 2 ** 30 - 1;
const IS_HEARD = 2 ** 32;
const XID_MASK = 2 ** 32 - 1;

/** For how long after a ring writers need not ring. */
const QUIET_MS = 20;
/** Processes poll for longer, so that the next ring can be on its way while the others still keep quiet. */
export const POLLED_MS: number = 2 * QUIET_MS;
/** A ringer that stays open makes everybody ring, so after this many transactions another takes its place. */
const MOST_XIDS_BEHIND = 2000;

const NOW_MS = `(date_part('epoch', clock_timestamp()) * 1000)::int8`;
const ageOf = (bell: string, nowMs = NOW_MS): string =>
  `((${nowMs} - (${bell} >> ${TIME_SHIFT})) & ${TIME_MASK})`;
/** Processes poll less often for a transaction that has been open for long. */
const IS_YOUNG = `clock_timestamp() < now() + interval '1 second'`;

export const READ_BELL: string = `pg_sequence_last_value(${SEQUENCE})`;

/** The quick test, on the value that `READ_BELL` gave. Where it fails, `leasehold.ring()` decides. */
export const mayKeepQuiet = (bell: string): string =>
  `(${bell} & ${IS_HEARD} <> 0 and ${ageOf(bell)} < ${QUIET_MS} and ${IS_YOUNG})`;

const OUR_BELL = `pg_class where relnamespace = to_regnamespace('leasehold') and relname = '${BELL}'`;

export const HAS_BELL: string = `exists (select from ${OUR_BELL})`;
export const HAS_SOUND_BELL: string = `exists (select from pg_sequence, ${OUR_BELL}
    and seqrelid = oid and relpersistence = 'u' and (seqmin, seqmax) = (0, ${2n ** 63n - 1n}))`;

export const BELL_SQL: string = `
do $$
begin
  if not ${HAS_SOUND_BELL} then
    if ${HAS_BELL} then
      drop sequence leasehold.${BELL};
    end if;
    create unlogged sequence leasehold.${BELL} minvalue 0;
  end if;
end $$;`;

export const BELL_ROUTINES: readonly Routine[] = [
  {
    name: 'ring',
    parameters: 'written oid',
    returns: 'void',
    settings: OWN_PATH,
    body: `
-- Notifies, unless a ring of a moment ago has committed. One that is open or rolled back has reached nobody.
declare
  now_ms constant int8 := ${NOW_MS};
  own constant int8 := pg_current_xact_id()::text;
  bell int8;
  ringer int8;
  outcome text;
  is_polled boolean;
begin
  begin
    bell := ${READ_BELL};
    -- The id that is nearest to ours among those with these low bits.
    ringer := own + ((bell - own) << 32 >> 32);
    begin
      outcome := pg_xact_status(ringer::text::xid8);
    exception when invalid_parameter_value or invalid_text_representation or numeric_value_out_of_range then
      -- A restore has brought another cluster's bell.
    end;
    is_polled := outcome = 'committed' and ${ageOf('bell', 'now_ms')} < ${POLLED_MS};

    if is_polled and ${mayKeepQuiet(`(bell | ${IS_HEARD})`)} then
      perform setval(${SEQUENCE}, bell | ${IS_HEARD});
      return;
    elsif outcome = 'in progress' and own - ringer < ${MOST_XIDS_BEHIND} then
      -- Its ring will go out later than now, however slow its commit is.
      perform setval(${SEQUENCE}, ((now_ms & ${TIME_MASK}) << ${TIME_SHIFT}) + (bell & ${XID_MASK}));
    else
      -- A row's xmin is its savepoint's own id, and a ring is lost with its savepoint.
      insert into leasehold.journal values (written, '', pg_current_xact_id()) returning xmin::text::int8 into ringer;
      perform setval(${SEQUENCE},
        ((now_ms & ${TIME_MASK}) << ${TIME_SHIFT}) + case when is_polled then ${IS_HEARD} else 0 end + ringer);
    end if;
  exception when others then
    -- With a missing or altered bell, every writer rings.
  end;
  notify ${DOORBELL_CHANNEL};
end`,
  },
  {
    name: 'bell_is_busy',
    parameters: '',
    returns: 'boolean',
    // As the writers do, so that they never keep quiet by a bell that a process cannot see.
    asOwner: true,
    settings: OWN_PATH,
    body: `
begin
  return coalesce(${ageOf(READ_BELL)} < ${POLLED_MS}, false);
exception when undefined_table or wrong_object_type or insufficient_privilege then
  return false;
end`,
  },
];

/** For a catch-up's reply. The next id is read second, so that whoever has kept quiet until then has a lower one. */
export const BELL_STATE: string = `json_build_object(
      'isBusy', leasehold.bell_is_busy(), 'newerXids', age(xid(pg_snapshot_xmax(pg_current_snapshot()))))`;
