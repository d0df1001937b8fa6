import { checkerLane } from '../contenders/checkers.ts';
import { startLane } from '../lanes/lanes.ts';
import { figure, percent, spread, table } from '../report/format.ts';
import { CALLERS } from '../support/concurrency.ts';
import { startPostgres } from '../support/database.ts';
import { interleave, median, sum } from '../support/statistics.ts';
import { start } from '../support/workers.ts';
import { buildPolicy, standardWorkload } from '../workloads/policy.ts';
import type { Section } from './index.ts';

const CHANGES_PER_SECOND = 100;

export const churn: Section = async ({ quick }) => {
  const workload = standardWorkload(quick);
  const roundMs = quick ? 200 : 800;
  await using postgres = await startPostgres();
  await using database = await postgres.databaseWith(await buildPolicy(workload));
  await using changer = await start('changer', { url: database.url, users: workload.users });

  const results = [];
  for (const callers of [1, CALLERS]) {
    const spec = { ...checkerLane('leasehold', workload, database), label: `${callers} calling`, callers };
    await using lane = await startLane(spec, quick);
    const measure = async (perSecond: number) => {
      await changer.begin(perSecond);
      const { ns, loads } = await lane.round(roundMs);
      const commits = await changer.end();
      // Reloads the last users that were evicted, which a quiet round would otherwise pay for.
      if (perSecond > 0) await lane.round(roundMs / 10);
      return { millions: 1e3 / ns, loads, commits };
    };
    // The first misses change what the compiler has seen, so they come before any timed round.
    await measure(CHANGES_PER_SECOND);
    const [quiet, busy] = await interleave([0, CHANGES_PER_SECOND], quick ? 1 : 7, measure);
    if (sum(busy!.map(({ loads }) => loads)) === 0) throw new Error('The changes evicted nobody.');
    const [quietRates, busyRates] = [quiet!, busy!].map((rounds) => rounds.map(({ millions }) => millions));
    const commits = median(busy!.map((round) => round.commits));
    results.push({
      callers,
      commits,
      share: median(busyRates!) / median(quietRates!),
      cells: [String(callers), spread(quietRates!), spread(busyRates!), figure(commits)],
    });
  }
  return {
    markdown: table(
      ['Callers', 'Million checks a second, quiet', 'With changes', 'Commits a second'],
      results.map(({ cells }) => cells),
    ),
    verdicts: {
      churn: {
        measured: results.map(({ callers, share }) => `${percent(share)} with ${callers} calling`).join(', '),
        // A writer that fell behind would have made it too easy.
        met: results.every(({ share, commits }) => share >= 0.8 && commits >= 0.95 * CHANGES_PER_SECOND),
      },
    },
  };
};
