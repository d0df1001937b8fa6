import { setImmediate as yieldToEventLoop, setTimeout as sleep } from 'node:timers/promises';
import type { Entry } from '../memory/memory-tier.ts';
import { ignore } from '../support/deferred.ts';

const ENTRIES_PER_STEP = 100;

interface ResharingOptions {
  readonly everyMs: number;
  readonly signal: AbortSignal;
  liveEntries(): Iterator<Entry>;
  /** Must stamp the entries before its first await, while they are still known to be live. */
  reshare(entries: readonly Entry[]): Promise<unknown>;
}

/**
 * An entry can live in memory for days, but its copy in Redis can be proved only for the journal's retention.
 * Without this, the busiest keys would be the ones that a new process cannot find there.
 */
export async function keepResharing({
  everyMs,
  signal,
  liveEntries,
  reshare,
}: ResharingOptions): Promise<void> {
  while (!signal.aborted) {
    await sleep(everyMs, undefined, { signal }).catch(ignore);
    const entries = liveEntries();
    for (let done = false; !done && !signal.aborted; await yieldToEventLoop()) {
      const step: Entry[] = [];
      while (!done && step.length < ENTRIES_PER_STEP) {
        const next = entries.next();
        if (next.done) done = true;
        else step.push(next.value);
      }
      await reshare(step);
    }
  }
}
