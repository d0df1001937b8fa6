import assert from 'node:assert/strict';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { machineTime } from '../support/concurrency.ts';
import { openService } from '../support/service.ts';

const GIVE_UP_MS = 10_000;

export default async function startWatcher({ url }: { url: string }) {
  const { permissions } = await openService(url);
  let refusal = Promise.resolve(NaN);

  async function askUntilRefused(user: string, permission: string): Promise<number> {
    for (
      const deadline = machineTime() + GIVE_UP_MS;
      await permissions.can(user, permission);
      await nextTurn()
    ) {
      if (machineTime() > deadline) return Infinity;
    }
    return machineTime();
  }

  return {
    /** Caches the user, and then asks in every turn of the event loop. */
    async watch(user: string, permission: string): Promise<void> {
      assert.equal(await permissions.can(user, permission), true);
      refusal = askUntilRefused(user, permission);
    },
    refusedAt: () => refusal,
  };
}
