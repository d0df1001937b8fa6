import type { BypassReason } from '../../cache/reading/definition.ts';

/** Why a read went to Postgres: a write had evicted it, it was not in memory for another reason, or it was not cached. */
export type MissReason = 'evicted' | 'not-in-memory' | BypassReason;

/** One reason, added up over the misses of one statement. */
export interface Cause {
  readonly reason: MissReason;
  readonly table: string | undefined;
  count: number;
  /** The rest is about evictions. The hits that the evicted entries had served. */
  hits: number;
  /** Whether any write to the table evicts the statement. */
  isWholeTable: boolean;
  /** Columns that the statement holds to values, and that writes could record. */
  unusedKey: readonly string[];
}

const NOTHING = 'Nothing needs to change';

const REMEDIES: Record<Exclude<MissReason, 'evicted'>, (table?: string) => string> = {
  'not-in-memory': () =>
    'Each call has new values, or the cache is too small. Round any time in the condition, or raise maxEntries and maxBytes.',
  'unwatched-table': (table) => `Add ${table} to the watch option, or pass it to db.watch().`,
  'untracked-table': (table) => `Run "leasehold doctor" to see what keeps ${table} from being watched.`,
  'row-security': (table) => `${table} has row-level security, so it is never cached.`,
  'untrackable-sql': (view) =>
    `${view ? `The view ${view}` : 'It'} uses the clock, chance, a lock, WITH or an unknown function. Pass such values as parameters, or use db.query.`,
  'no-dependencies': () => `${NOTHING}: it reads no table.`,
  'not-plain-data': () =>
    'A pg type parser turns one of its columns into a class instance. Convert it in the entity.',
  'too-large': () => 'It or its result is too large to keep. Read it in pages, or raise maxBytes.',
  overtaken: () => 'Its rows changed while it was loading. They are written too often to be cached.',
  unproven: () => 'Freshness could not be proved. See db.health().',
  requested: () => `${NOTHING}: the caller asked for Postgres's own answer.`,
  transaction: () => 'It runs in a transaction. Read before the transaction where that is safe.',
  locking: () => `${NOTHING}: it takes a lock.`,
  'session-context': () => 'It has a session context or an onReserveConnection hook, so it is never cached.',
};

export function remedyFor({ reason, table, count, hits, isWholeTable, unusedKey }: Cause): string {
  if (reason !== 'evicted') return REMEDIES[reason](table);
  if (isWholeTable && unusedKey.length > 0)
    return `Any write to ${table} evicts it. Add the key ${unusedKey.join(', ')} to that table in the watch option.`;
  if (hits < count)
    return `${table} is written more often than this is read. If that goes for its other reads too, it is not worth watching.`;
  if (isWholeTable)
    return `Any write to ${table} evicts it. Hold a key of that table to values, or load it with strategy: 'select-in'.`;
  return `${NOTHING}: the rows of ${table} that it reads were written.`;
}
