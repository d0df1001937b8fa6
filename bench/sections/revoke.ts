import { setTimeout as sleep } from 'node:timers/promises';
import { count, figure, table } from '../report/format.ts';
import { machineTime } from '../support/concurrency.ts';
import { startPostgres } from '../support/database.ts';
import { percentile } from '../support/statistics.ts';
import { start } from '../support/workers.ts';
import { buildPolicy, permissionsOf, standardWorkload } from '../workloads/policy.ts';
import type { Section } from './index.ts';

const PAUSE_MS = 5;

export const revoke: Section = async ({ quick }) => {
  const [untimed, timed] = quick ? [10, 50] : [200, 1000];
  const policy = await buildPolicy(standardWorkload(quick));
  await using postgres = await startPostgres();
  await using database = await postgres.databaseWith(policy);
  await using watcher = await start('revoke-watcher', { url: database.url });

  const fromSending: number[] = [];
  const fromReply: number[] = [];
  for (const [at, user] of policy.users.slice(0, untimed + timed).entries()) {
    const [permission] = permissionsOf(policy, user);
    await sleep(PAUSE_MS);
    await watcher.watch(user, permission!);
    const refusal = watcher.refusedAt();
    const sentAt = machineTime();
    await database.sql('delete from rbac.user_roles where user_id = $1', [user]);
    const repliedAt = machineTime();
    const refusedAt = await refusal;
    if (refusedAt === Infinity) throw new Error(`The revoke of ${user} never arrived.`);
    if (at < untimed) continue;
    fromSending.push(refusedAt - sentAt);
    fromReply.push(Math.max(0, refusedAt - repliedAt));
  }
  const cells = (ms: number[]) => [0.5, 0.9, 0.99, 1].map((share) => figure(percentile(ms, share)));
  const [p50, p99] = [percentile(fromSending, 0.5), percentile(fromSending, 0.99)];
  return {
    markdown: table(
      [`Milliseconds, over ${count(timed)} revokes`, 'p50', 'p90', 'p99', 'Longest'],
      [
        ['From sending the `DELETE`', ...cells(fromSending)],
        ["From the writer's reply", ...cells(fromReply)],
      ],
    ),
    verdicts: {
      revoke: { measured: `p50 ${figure(p50)} ms, p99 ${figure(p99)} ms`, met: p50 < 2 && p99 < 10 },
    },
  };
};
