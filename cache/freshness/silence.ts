import { clearTimeout, setTimeout } from 'node:timers';
import type { CacheContext } from '../reading/context.ts';
import { ignore } from '../support/deferred.ts';
import { now, until } from '../support/time.ts';

/** Of `timeoutMs`. The rest is the time that Postgres has to answer. */
const ASK_AFTER_SHARE = 1 / 4;

/**
 * Tells a slow statement from an outage. It waits for `work` however long that takes, unless a catch-up that is sent
 * meanwhile has had no reply of any kind by `timeoutMs` either.
 */
export function unlessSilent<T>(context: CacheContext, startedAt: number, work: Promise<T>): Promise<T> {
  return new Promise((resolve, reject) => {
    const ask = (): void => {
      // After a stall, Postgres still gets time to answer.
      const deadline = Math.max(context.deadlineFrom(startedAt), now() + context.timeoutMs * ASK_AFTER_SHARE);
      until(deadline, context.feed.catchUp().catch(ignore)).catch(reject);
    };
    const timer = setTimeout(ask, Math.max(0, startedAt + context.timeoutMs * ASK_AFTER_SHARE - now()));
    work.then(
      (value) => (clearTimeout(timer), resolve(value)),
      (error: unknown) => (clearTimeout(timer), reject(error)),
    );
  });
}
