import { performance } from 'node:perf_hooks';
import { clearTimeout, setTimeout } from 'node:timers';
import { timedOut } from '../errors.ts';

/** Milliseconds on a clock that never steps, and that runs on while the process is stalled or stopped. */
export function now(): number {
  return performance.now();
}

/** Settles like `work`, or rejects at `deadline`, which is a reading of `now()`. */
export function until<T>(deadline: number, work: Promise<T>, expire: () => Error = timedOut): Promise<T> {
  return new Promise((resolve, reject) => {
    const timer = setTimeout(() => reject(expire()), Math.max(0, deadline - now()));
    work.then(resolve, reject).finally(() => clearTimeout(timer));
  });
}

/** A wait that doubles with each attempt, with jitter so that many processes do not retry in step. */
export function backoffMs(attempt: number, firstMs: number, longestMs: number): number {
  return Math.min(longestMs, firstMs * 2 ** attempt) * (0.5 + Math.random() / 2);
}
