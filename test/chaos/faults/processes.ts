import { setTimeout as sleep } from 'node:timers/promises';
import { LIMITS } from '../settings.ts';
import { waitFor } from '../wait.ts';
import type { Fault } from './fault.ts';

/** Only one at a time, so that the others go on writing and pruning. */
function stoppedDuring(pause: Fault): Fault {
  return async (context) => {
    const [victim] = context.victims;
    victim.signal('SIGSTOP');
    await pause(context);
    victim.signal('SIGCONT');
  };
}

export const PROCESS_FAULTS: Record<string, Fault> = {
  'stopped-past-lease': stoppedDuring(({ forMs }) => sleep(LIMITS.maxStalenessMs + forMs / 2)),

  'stopped-past-retention': stoppedDuring(async ({ cluster }) => {
    await sleep(LIMITS.journalRetentionMs);
    const [{ xid }] = await cluster.sql('select pg_current_xact_id()::text as xid');
    await waitFor('the journal to be pruned past a stopped process', async () => {
      await sleep(200);
      return (await cluster.sql('select from leasehold.state where horizon > $1::xid8', [xid])).length > 0;
    });
  }),

  async 'orm-pool-exhausted'({ victims, forMs }) {
    await Promise.all(victims.map((victim) => victim.call('exhaustPool', forMs)));
  },

  async redeployed({ victims }) {
    await Promise.all(victims.map((victim) => victim.call('redeploy')));
  },

  async 'redis-down-at-start'(context) {
    await context.cluster.redis.stop();
    await PROCESS_FAULTS.redeployed(context);
    await sleep(context.forMs);
    await context.cluster.redis.start();
  },
};
