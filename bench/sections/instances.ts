import { existsSync, readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { count, figure, spread, table } from '../report/format.ts';
import { type Database, startPostgres } from '../support/database.ts';
import { interleave, median, sum } from '../support/statistics.ts';
import { start } from '../support/workers.ts';
import { buildPolicy, standardWorkload } from '../workloads/policy.ts';
import type { Section } from './index.ts';

interface Load {
  readonly size: number;
  readonly wanted: number;
  readonly commits: number;
  readonly catchUps: readonly number[];
  readonly cpuMs: readonly number[];
}

const SIZES = [1, 10, 50];
const WRITE_RATES = [0, 10, 100];
/** The largest fleet that leaves a small machine idle time. In a saturated one, catch-ups merge and look cheap. */
const BASIS = 10;
const PROCESSES = 1000;
const CORES = 8;

/** The connections that an instance always holds. Those for loads come and go with its misses. */
async function standingBackends({ sql }: Database): Promise<number[]> {
  const rows = await sql(`select pid from pg_stat_activity
    where datname = current_database() and application_name in ('leasehold:listen', 'leasehold:catch-up')`);
  return rows.map(({ pid }) => pid);
}

/** The scheduler's own count, which takes in parsing and waking as well as running. */
function cpuMsOf(pids: readonly number[]): number {
  return sum(pids.map((pid) => parseInt(readFileSync(`/proc/${pid}/schedstat`, 'utf8')))) / 1e6;
}

function estimate(loads: readonly Load[], connectionsEach: number): string {
  const basis = loads.filter(({ size }) => size === BASIS);
  const scale = PROCESSES / BASIS;
  const coresOf = ({ cpuMs }: Load) => (scale * median(cpuMs)) / 1000;
  const [idle, busiest] = [basis[0]!, basis.at(-1)!];
  const coresPerCommit = (coresOf(busiest) - coresOf(idle)) / busiest.commits;
  return [
    `For ${count(PROCESSES)} processes, multiplied from the rows for ${BASIS} and not measured:`,
    table(
      ['Notifying commits a second', 'Standing connections', 'Catch-ups a second', 'Postgres cores'],
      basis.map((load) => [
        count(load.wanted),
        count(PROCESSES * connectionsEach),
        figure(scale * median(load.catchUps)),
        figure(coresOf(load)),
      ]),
    ),
    `Each notifying commit costs Postgres about ${figure((1e6 * coresPerCommit) / PROCESSES)} µs for each process. ` +
      `With ${CORES} such cores to spare, ${count(PROCESSES)} processes reach the ceiling at about ` +
      `${count(Math.max(0, CORES - coresOf(idle)) / coresPerCommit)} notifying commits a second.`,
  ].join('\n\n');
}

export const instances: Section = async ({ quick }) => {
  if (!existsSync('/proc/self/schedstat')) {
    throw new Error("This section reads Postgres's CPU time from Linux's /proc. Leave it out with --only.");
  }
  const workload = standardWorkload(quick);
  await using postgres = await startPostgres();
  await using database = await postgres.databaseWith(await buildPolicy(workload));
  await using changer = await start('changer', { url: database.url, users: workload.users });
  await using fleet = await start('fleet', { url: database.url });

  const loads: Load[] = [];
  const rows: string[][] = [];
  let connectionsEach = 0;
  for (const size of quick ? SIZES.slice(0, 2) : SIZES) {
    await fleet.growTo(size);
    const pids = await standingBackends(database);
    connectionsEach = pids.length / size;
    const measure = async (perSecond: number, durationMs = quick ? 400 : 2000) => {
      await changer.begin(perSecond);
      const [catchUpsBefore, cpuBefore, startedAt] = [
        await fleet.catchUps(),
        cpuMsOf(pids),
        performance.now(),
      ];
      await sleep(durationMs);
      const [catchUps, cpuMs] = [(await fleet.catchUps()) - catchUpsBefore, cpuMsOf(pids) - cpuBefore];
      const seconds = (performance.now() - startedAt) / 1000;
      const commits = await changer.end();
      // The last catch-ups belong to no later round.
      await sleep(100);
      return { catchUps: catchUps / seconds, cpuMs: cpuMs / seconds, commits };
    };
    // New connections have plans to make first.
    await measure(WRITE_RATES.at(-1)!, 400);
    const results = await interleave(WRITE_RATES, quick ? 1 : 3, (perSecond) => measure(perSecond));
    results.forEach((rounds, at) => {
      const load = {
        size,
        wanted: WRITE_RATES[at]!,
        commits: median(rounds.map(({ commits }) => commits)),
        catchUps: rounds.map(({ catchUps }) => catchUps),
        cpuMs: rounds.map(({ cpuMs }) => cpuMs),
      };
      loads.push(load);
      rows.push([
        count(size),
        count(load.commits),
        count(pids.length),
        spread(load.catchUps),
        spread(load.cpuMs),
      ]);
    });
  }
  const head = [
    'Instances',
    'Commits a second',
    'Standing connections',
    'Catch-ups a second',
    'Postgres CPU, ms a second',
  ];
  return { markdown: `${table(head, rows)}\n\n${estimate(loads, connectionsEach)}` };
};
