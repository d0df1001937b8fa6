import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { count, figure, spread, table } from '../report/format.ts';
import { backendsOf, countCpu, requireCpuTimes } from '../support/backend-cpu.ts';
import { startPostgres } from '../support/database.ts';
import type { ServiceOptions } from '../support/service.ts';
import { interleave, median, percentile } from '../support/statistics.ts';
import { start } from '../support/workers.ts';
import { createArticles } from '../workloads/articles.ts';
import type { Section } from './index.ts';

interface Setting {
  readonly label: string;
  readonly size: number;
  readonly options: ServiceOptions;
  /** Commits a second. */
  readonly rates: readonly number[];
}

/** What one process causes at one rate, with a figure for each round and a lag for each commit. */
interface Load {
  readonly wanted: number;
  readonly reached: number;
  readonly catchUps: readonly number[];
  readonly cpuMs: readonly number[];
  readonly lagsMs: readonly number[];
}

const BUSIEST = 1000;
const JUDGED_RATE = 300;
const FEW_RATES = [10, 100, BUSIEST];
const SETTINGS: Setting[] = [
  { label: 'Default', size: 1, options: {}, rates: [0, 10, 15, 25, 100, JUDGED_RATE, BUSIEST] },
  { label: '`pollIntervalMs: 250`', size: 1, options: { pollIntervalMs: 250 }, rates: FEW_RATES },
  { label: '`pollIntervalMs: 1000`', size: 1, options: { pollIntervalMs: 1000 }, rates: FEW_RATES },
  { label: 'Default, each of 10 instances', size: 10, options: {}, rates: [100] },
];
const WRITERS = 4;
const ROUND_MS = 2000;
/** The load is counted from here on, when the process has left its quiet state. Every commit's lag counts. */
const LEAD_IN_MS = 200;
const PROCESSES = 1000;
const CORES = 8;

/** A server for each setting, so that all start with an empty journal. */
async function measureLoads({ label, size, options, rates }: Setting, quick: boolean): Promise<Load[]> {
  await using postgres = await startPostgres();
  await using database = await postgres.createDatabase();
  const { url } = database;
  await createArticles(database, 'articles', (BUSIEST * ROUND_MS) / 1000);
  await using writers = await start('paced-writers', { url, connections: WRITERS });
  const others = await backendsOf(database);
  await using fleet = await start('fleet', { url, size, options, writers: WRITERS }, label);

  async function round(perSecond: number, durationMs: number) {
    const commits = Math.round((perSecond * durationMs) / 1000);
    await fleet.watch(commits);
    const writing = writers.write(commits, durationMs);
    await sleep(LEAD_IN_MS);
    const cpuMsSince = await countCpu(database, others);
    const [catchUpsBefore, startedAt] = [await fleet.catchUps(), performance.now()];
    const { times, perSecond: reached } = await writing;
    const catchUps = (await fleet.catchUps()) - catchUpsBefore;
    const instanceSeconds = (size * (performance.now() - startedAt)) / 1000;
    const cpuMs = await cpuMsSince();
    const appliedAt = await fleet.appliedAt();
    const lagsMs = times.map(({ sentAt, repliedAt }, at) => {
      assert.ok(appliedAt[at]! > sentAt, 'An entry went before its row was written, so its lag is unknown.');
      return Math.max(0, appliedAt[at]! - repliedAt);
    });
    // At the default pace, the last polls belong to no later round.
    await sleep(100);
    return { reached, catchUps: catchUps / instanceSeconds, cpuMs: cpuMs / instanceSeconds, lagsMs };
  }

  // New connections have plans to make first.
  await round(rates.at(-1)!, quick ? 300 : 1000);
  const results = await interleave(rates, quick ? 1 : 3, (rate) => round(rate, quick ? 500 : ROUND_MS));
  return results.map((rounds, at) => ({
    wanted: rates[at]!,
    reached: median(rounds.map(({ reached }) => reached)),
    catchUps: rounds.map(({ catchUps }) => catchUps),
    cpuMs: rounds.map(({ cpuMs }) => cpuMs),
    lagsMs: rounds.flatMap(({ lagsMs }) => lagsMs),
  }));
}

function mostCpuMs(loads: readonly Load[]): number {
  return Math.max(...loads.map(({ cpuMs }) => median(cpuMs)));
}

function loadTable(results: ReadonlyMap<Setting, Load[]>): string {
  return table(
    [
      'Options',
      'Commits a second',
      'Reached',
      'Catch-ups a second',
      'Postgres CPU, ms a second',
      'Lag p50, ms',
      'Lag p99, ms',
    ],
    [...results].flatMap(([{ label }, loads]) =>
      loads.map(({ wanted, reached, catchUps, cpuMs, lagsMs }) => [
        label,
        count(wanted),
        count(reached),
        spread(catchUps),
        spread(cpuMs),
        ...[0.5, 0.99].map((share) => (wanted === 0 ? '' : figure(percentile(lagsMs, share)))),
      ]),
    ),
  );
}

function estimate(results: ReadonlyMap<Setting, Load[]>): string {
  const rows = [...results]
    .filter(([{ size }]) => size === 1)
    .map(([{ label }, loads]) => [
      label,
      ...FEW_RATES.map((rate) => {
        const { cpuMs } = loads.find(({ wanted }) => wanted === rate)!;
        return figure((PROCESSES * median(cpuMs)) / 1000);
      }),
      figure(Math.floor((1000 * CORES) / mostCpuMs(loads))),
    ]);
  const head = FEW_RATES.map((rate) => `Cores at ${count(rate)} commits a second`);
  return [
    `Postgres cores for ${count(PROCESSES)} processes, multiplied from the rows for one and not measured. ` +
      `The ceiling is the number of processes that fill ${CORES} such cores at the dearest rate above.`,
    table(['Options', ...head, 'Ceiling'], rows),
  ].join('\n\n');
}

export const instances: Section = async ({ quick }) => {
  requireCpuTimes();
  const results = new Map<Setting, Load[]>();
  for (const setting of SETTINGS) results.set(setting, await measureLoads(setting, quick));

  const byDefault = results.get(SETTINGS[0]!)!;
  const judged = byDefault.find(({ wanted }) => wanted === JUDGED_RATE)!;
  const [catchUps, lagMs] = [median(judged.catchUps), percentile(judged.lagsMs, 0.99)];
  const cpuMs = mostCpuMs(byDefault);
  // Writers that fell behind would have made it too easy.
  const keptUp = ({ wanted, reached }: Load) => reached >= 0.95 * wanted;
  return {
    markdown: `${loadTable(results)}\n\n${estimate(results)}`,
    verdicts: {
      catchUps: {
        measured: `${figure(catchUps)} a second, p99 ${figure(lagMs)} ms`,
        met: catchUps <= 30 && lagMs < 75 && keptUp(judged),
      },
      postgresCpu: {
        measured: `${figure(cpuMs)} ms at most, at up to ${count(byDefault.at(-1)!.reached)} commits a second`,
        met: cpuMs <= 20 && byDefault.every(keptUp),
      },
    },
  };
};
