import { LRUCache } from 'lru-cache';
import { LeaseholdError } from '../../cache/errors.ts';
import { getOrCreate } from '../../cache/support/maps.ts';
import { ownKey } from '../../cache/support/text.ts';
import { withoutValues } from '../sql/masking.ts';
import { type Cause, type MissReason, remedyFor } from './remedies.ts';

export interface MissedStatement {
  /** The SQL, with `?` for its values. */
  statement: string;
  /** How often it went to Postgres. */
  misses: number;
  /** The most frequent first. `table` is the one that was written, or that keeps it from being cached. */
  causes: { reason: MissReason; table?: string; count: number }[];
  /** What to do about the first cause. */
  remedy: string;
}

/** All the calls of one statement, whatever their values. */
export interface Tally {
  readonly statement: string;
  readonly causes: Map<string, Cause>;
  misses: number;
  /** How long its last load took. */
  loadMs: number;
}

const MOST_TEXT = 2 ** 19;
const OVERHEAD = 500;
/** With a schema for each tenant, one statement's text is one tenant's, so this is plenty. */
const MOST_CAUSES = 20;

/** Counts misses by statement and cause. When it is full, it forgets the statements that missed longest ago. */
export class MissLog {
  readonly #tallies = new LRUCache<string, Tally>({ maxSize: MOST_TEXT, sizeCalculation: sizeOf });
  /** Saves masking the same text again. */
  readonly #masked = new LRUCache<string, string>({ maxSize: MOST_TEXT / 2, sizeCalculation: sizeOf });

  tallyOf(text: string): Tally {
    let statement = this.#masked.get(text);
    if (statement === undefined) this.#masked.set(text, (statement = ownKey(withoutValues(text))));
    let tally = this.#tallies.get(statement);
    if (!tally)
      this.#tallies.set(statement, (tally = { statement, causes: new Map(), misses: 0, loadMs: 0 }));
    return tally;
  }

  count(tally: Tally, reason: MissReason, table?: string): Cause {
    const create = (): Cause => ({ reason, table, count: 0, hits: 0, isWholeTable: false, unusedKey: [] });
    const key = table === undefined ? reason : `${reason} ${table}`;
    const { causes } = tally;
    const cause =
      causes.size < MOST_CAUSES ? getOrCreate(causes, key, create) : (causes.get(key) ?? create());
    tally.misses++;
    cause.count++;
    return cause;
  }

  worst(limit: number): MissedStatement[] {
    if (!Number.isInteger(limit) || limit < 0)
      throw new LeaseholdError('INVALID_ARGUMENT', 'db.misses() takes the number of statements to list.');
    return [...this.#tallies.values()]
      .filter(({ misses }) => misses > 0)
      .toSorted((a, b) => b.misses - a.misses)
      .slice(0, limit)
      .map(({ statement, misses, causes }) => {
        const sorted = [...causes.values()].toSorted((a, b) => b.count - a.count);
        return {
          statement,
          misses,
          causes: sorted.map(({ reason, table, count }) =>
            table ? { reason, table, count } : { reason, count },
          ),
          remedy: remedyFor(sorted[0]!),
        };
      });
  }
}

function sizeOf(_value: unknown, key: string): number {
  return key.length + OVERHEAD;
}
