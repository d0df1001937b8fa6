import { clearInterval, setInterval } from 'node:timers';
import { setTimeout as sleep } from 'node:timers/promises';
import { detached } from '../support/detached.ts';
import { backoffMs } from '../support/time.ts';

const SLICES = 5;
const FIRST_TRIAL_MS = 500;
const LONGEST_TRIAL_GAP_MS = 4000;

/**
 * Rejects once we have listened for `timeoutMs` in vain. A stall of our own uses up only one slice of that time:
 * a single timer would fire ahead of a reply that had long arrived, and a busy start-up would give up on Redis.
 */
export function awaitReply<T>(reply: Promise<T>, timeoutMs: number): Promise<T> {
  return new Promise((resolve, reject) => {
    let slicesLeft = SLICES;
    const timer = setInterval(() => {
      if (--slicesLeft > 0) return;
      clearInterval(timer);
      reject(new Error(`no reply in ${timeoutMs} ms`));
    }, timeoutMs / SLICES);
    reply.then(resolve, reject).finally(() => clearInterval(timer));
  });
}

/** Opens at the first failure, and closes when a trial of its own succeeds, so that no read pays for finding out. */
export class Breaker {
  allows = true;
  readonly #stopping = new AbortController();

  /** Returns false if it was open already. */
  trip(trial: () => Promise<unknown>): boolean {
    if (!this.allows) return false;
    this.allows = false;
    void detached(() => this.#awaitRecovery(trial));
    return true;
  }

  /** Opens it for good. */
  stop(): void {
    this.allows = false;
    this.#stopping.abort();
  }

  async #awaitRecovery(trial: () => Promise<unknown>): Promise<void> {
    const { signal } = this.#stopping;
    for (let attempt = 0; !signal.aborted; attempt++) {
      try {
        await sleep(backoffMs(attempt, FIRST_TRIAL_MS, LONGEST_TRIAL_GAP_MS), undefined, { signal });
        await trial();
        this.allows = !signal.aborted;
        return;
      } catch {
        // Still down, or stopping.
      }
    }
  }
}
