// It builds no policy of its own, so the collector's pauses are those of Leasehold's heap.
import assert from 'node:assert/strict';
import { subscribe } from 'node:diagnostics_channel';
import { monitorEventLoopDelay } from 'node:perf_hooks';
import { setTimeout as sleep } from 'node:timers/promises';
import { CALLERS, forEachIndex } from '../support/concurrency.ts';
import { openService } from '../support/service.ts';
import { userId } from '../workloads/policy.ts';

/** The monitor records a stall only between two of its ticks. */
const TICKS_MS = 5;

export default async function startHolders({
  url,
  users,
  permission,
}: {
  url: string;
  users: number;
  permission: string;
}) {
  const { db, permissions } = await openService(url);
  const delays = monitorEventLoopDelay({ resolution: 1 });
  delays.enable();
  let queries = 0;
  subscribe('leasehold:load', () => queries++);

  return {
    sync: () => db.sync(),

    /** The longest that the event loop stood still since the last call. */
    async longestStallMs(): Promise<number> {
      await sleep(TICKS_MS);
      const longest = delays.max / 1e6;
      delays.reset();
      await sleep(TICKS_MS);
      return longest;
    },

    async checkEveryone(expected: boolean) {
      const [queriesBefore, loadsBefore, startedAt] = [queries, db.stats().loads, performance.now()];
      await forEachIndex(users, CALLERS, async (at) =>
        assert.equal(await permissions.can(userId(at), permission), expected),
      );
      const { loads, entries } = db.stats();
      assert.equal(entries, users, 'Not every user is cached.');
      return {
        ms: performance.now() - startedAt,
        queries: queries - queriesBefore,
        loads: loads - loadsBefore,
      };
    },
  };
}
