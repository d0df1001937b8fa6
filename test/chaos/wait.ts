import { setTimeout as sleep } from 'node:timers/promises';

/** Far more than anything needs, however loaded the machine is. Reaching it fails the run. */
export const GIVE_UP_MS = 120_000;

/** Polls until `attempt` gives something truthy. A rejection counts as not yet. */
export async function waitFor<T>(what: string, attempt: () => T | Promise<T>): Promise<T> {
  let cause: unknown;
  for (const deadline = performance.now() + GIVE_UP_MS; performance.now() < deadline; await sleep(50)) {
    try {
      const result = await attempt();
      if (result) return result;
    } catch (error) {
      cause = error;
    }
  }
  throw new Error(`Gave up waiting for ${what}.`, { cause });
}
