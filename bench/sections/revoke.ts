import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { count, figure, table } from '../report/format.ts';
import { machineTime } from '../support/concurrency.ts';
import { connectTo, startPostgres } from '../support/database.ts';
import { percentile } from '../support/statistics.ts';
import { start } from '../support/workers.ts';
import { buildPolicy, permissionsOf, standardWorkload } from '../workloads/policy.ts';
import { seededRandom } from '../workloads/random.ts';
import type { Section } from './index.ts';

/** Does all that comes before the commit, and returns the statement that commits the revoke. */
type Prelude = (revokeSql: string) => Promise<string>;

const QUIET_MS = 100;
/** Keeps the revokes from falling into step with a timer of the watching process. */
const JITTER_MS = 10;
const AFTER_OTHER_MS = 2;
const LATE_COMMIT_MS = 500;

export const revoke: Section = async ({ quick }) => {
  const policy = await buildPolicy(standardWorkload(quick));
  await using postgres = await startPostgres();
  await using database = await postgres.databaseWith(policy);
  await using other = await connectTo(database.url);
  await using watcher = await start('revoke-watcher', { url: database.url });
  const users = [...policy.users];
  const otherWrite = `update rbac.users set disabled = not disabled where id = '${users.pop()}'`;
  const below = seededRandom(8);

  const alone: Prelude = async (revokeSql) => revokeSql;
  const afterOther =
    (ending?: 'rollback' | 'commit'): Prelude =>
    async (revokeSql) => {
      await other.sql(`begin; ${otherWrite}`);
      await Promise.all([sleep(AFTER_OTHER_MS), ending && other.sql(ending)]);
      return revokeSql;
    };
  const committingLate: Prelude = async (revokeSql) => {
    await other.sql(otherWrite);
    await database.sql(`begin; ${revokeSql}`);
    await sleep(LATE_COMMIT_MS);
    return 'commit';
  };

  async function revokeOne(prelude: Prelude) {
    const user = users.pop()!;
    const [permission] = permissionsOf(policy, user);
    await watcher.watch(user, permission!);
    const refusal = watcher.refusedAt();
    const committing = await prelude(`delete from rbac.user_roles where user_id = '${user}'`);
    const sentAt = machineTime();
    await database.sql(committing);
    const repliedAt = machineTime();
    const refusedAt = await refusal;
    assert.ok(refusedAt < Infinity, `The revoke of ${user} never arrived.`);
    assert.ok(refusedAt > sentAt, `${user} was refused before the revoke.`);
    // Ends a transaction that the prelude left open.
    await other.sql('rollback');
    return { fromSending: refusedAt - sentAt, fromReply: Math.max(0, refusedAt - repliedAt) };
  }

  async function series(prelude: Prelude, revokes: number) {
    const lags = [];
    while (lags.length < (quick ? Math.ceil(revokes / 15) : revokes)) {
      await sleep(QUIET_MS + 1 + below(JITTER_MS));
      lags.push(await revokeOne(prelude));
    }
    return { fromSending: lags.map((lag) => lag.fromSending), fromReply: lags.map((lag) => lag.fromReply) };
  }

  // Untimed, while the compiler works.
  for (let left = quick ? 10 : 100; left > 0; left--) await revokeOne(alone);
  // That was a busy spell, which the process takes a few polls to see the end of.
  await sleep(10 * QUIET_MS);
  const lone = await series(alone, 300);
  const lines: [string, number[]][] = [
    ['Lone', lone.fromReply],
    ['Lone, counted from sending the `DELETE`', lone.fromSending],
    ['After a write that rolled back', (await series(afterOther('rollback'), 40)).fromReply],
    ['After a write whose transaction stays open', (await series(afterOther(), 40)).fromReply],
    ['After a write that committed', (await series(afterOther('commit'), 40)).fromReply],
    [
      `Written after a commit, and committed ${LATE_COMMIT_MS} ms later`,
      (await series(committingLate, 15)).fromReply,
    ],
  ];
  const [p50, p99] = [percentile(lone.fromReply, 0.5), percentile(lone.fromReply, 0.99)];
  return {
    markdown: table(
      ["Milliseconds from the writer's reply", 'Revokes', 'p50', 'p90', 'p99', 'Longest'],
      lines.map(([label, ms]) => [
        label,
        count(ms.length),
        ...[0.5, 0.9, 0.99, 1].map((share) => figure(percentile(ms, share))),
      ]),
    ),
    verdicts: {
      revoke: { measured: `p50 ${figure(p50)} ms, p99 ${figure(p99)} ms`, met: p50 <= 1.8 && p99 <= 7.4 },
    },
  };
};
