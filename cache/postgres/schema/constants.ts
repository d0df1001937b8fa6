/** The version of everything in the schema `leasehold`, and of the triggers. Raise it with any change in this folder. */
export const FORMAT = 1;
export const DOORBELL_CHANNEL = 'leasehold';
/** A statement that changes more rows than this records "every row" in place of their keys. */
export const MAX_TAGGED_ROWS = 500;
/** Longer tags are not recorded, since they would overflow the journal's index. */
export const MAX_TAG_BYTES = 1400;
/** A catch-up returns at most this many tags, so that applying it cannot stall the event loop. */
export const MAX_CATCH_UP_TAGS = 5000;
/** Serialises installs. The number is "leasehol" in ASCII. */
export const TAKE_INSTALL_LOCK = 'select pg_advisory_xact_lock(7810756276994469740)';

// The journal is small when it is analysed and large a moment later, so a cached plan must not scan it.
export const INDEXED = `set search_path = pg_catalog, pg_temp set enable_seqscan = off set jit = off
set plan_cache_mode = force_generic_plan`;
export const AS_OWNER = 'security definer set search_path = pg_catalog, pg_temp';
