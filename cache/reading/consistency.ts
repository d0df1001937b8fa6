import { AsyncLocalStorage } from 'node:async_hooks';
import { LeaseholdError } from '../errors.ts';
import type { Consistency } from './definition.ts';

export function checkConsistency(consistency: unknown): Consistency {
  if (consistency === 'bounded' || consistency === 'strict' || consistency === 'bypass') return consistency;
  throw new LeaseholdError('INVALID_ARGUMENT', "consistency must be 'bounded', 'strict' or 'bypass'.");
}

/** The consistency of the reads that name none. */
export class DefaultConsistency {
  /** Until then no caller has one of its own, which spares a warm check the look. */
  #wasEverSet = false;
  readonly #given = new AsyncLocalStorage<Consistency>();

  get current(): Consistency {
    return (this.#wasEverSet && this.#given.getStore()) || 'bounded';
  }

  /** What a read asked for, or else the default. */
  resolve(asked: unknown): Consistency {
    return asked === undefined ? this.current : checkConsistency(asked);
  }

  run<T>(consistency: unknown, work: () => T): T {
    const checked = checkConsistency(consistency);
    this.#wasEverSet = true;
    return this.#given.run(checked, work);
  }
}
