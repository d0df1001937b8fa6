import { checkerLane, type CheckerName, CHECKERS } from '../contenders/checkers.ts';
import { race, type Timing } from '../lanes/lanes.ts';
import { drawChart } from '../report/chart.ts';
import { count, spread, table, times } from '../report/format.ts';
import { CHART_LINK } from '../report/page.ts';
import { startPostgres } from '../support/database.ts';
import { startRedis } from '../support/redis.ts';
import { median, sum } from '../support/statistics.ts';
import { buildPolicy, standardWorkload, tenTimes, type Workload } from '../workloads/policy.ts';
import type { Section } from './index.ts';

const IN_MEMORY: CheckerName[] = ['lru', 'layeredLoader', 'casl', 'cacheManager', 'casbin', 'bentocache'];
const PEERS: CheckerName[] = [...IN_MEMORY, 'mikroOrm', 'redis', 'sqlPool', 'sqlPipeline'];
const ROUNDS_WITHOUT_TARGET = 21;

function medianOf(timings: readonly Timing[], checker: CheckerName): number {
  return median(timings.find(({ label }) => label === CHECKERS[checker].label)!.ns);
}

function timingTable(timings: readonly Timing[]): string {
  const ours = medianOf(timings, 'leasehold');
  const rows = timings
    .toSorted((a, b) => median(a.ns) - median(b.ns))
    .map(({ label, ns }) => [label, spread(ns), times(median(ns) / ours)]);
  return table(['Contender', 'ns per check', "Against Leasehold's time"], rows);
}

function leadOver(peers: readonly CheckerName[], timings: readonly Timing[]) {
  const [fastest] = peers.toSorted((a, b) => medianOf(timings, a) - medianOf(timings, b));
  const lead = medianOf(timings, fastest!) / medianOf(timings, 'leasehold');
  return { lead, measured: `${times(lead)} (${CHECKERS[fastest!].label})` };
}

export const warm: Section = async ({ quick }) => {
  const plain = standardWorkload(quick);
  const rich = { ...plain, rich: true };
  await using postgres = await startPostgres();
  await using redis = await startRedis();
  await using plainDatabase = await postgres.databaseWith(await buildPolicy(plain));
  await using richDatabase = await postgres.databaseWith(await buildPolicy(rich));
  const servers = { url: plainDatabase.url, redisUrl: redis.url };
  const onPlain: CheckerName[] = ['floor', 'leasehold', 'scoped', 'besideTransaction', ...PEERS];
  const timings = await race(
    [checkerLane('rich', rich, richDatabase), ...onPlain.map((name) => checkerLane(name, plain, servers))],
    quick,
  );

  const ours = medianOf(timings, 'leasehold');
  const { lead, measured } = leadOver(PEERS, timings);
  const overFloor = ours / medianOf(timings, 'floor');
  const overPlain = medianOf(timings, 'rich') / ours;
  return {
    markdown: `${CHART_LINK}\n\n${timingTable(timings)}`,
    chart: drawChart(
      `Time per warm permission check, ${count(plain.users)} users${quick ? ' (a quick run)' : ''}`,
      timings,
    ),
    verdicts: {
      peers: { measured, met: lead >= 1.75 },
      floor: { measured: times(overFloor), met: overFloor <= 1.5 },
      rich: { measured: times(overPlain), met: overPlain <= 2 },
    },
  };
};

async function inMemory(workload: Workload, peers: CheckerName[], quick: boolean, rounds?: number) {
  const policy = await buildPolicy(workload);
  await using postgres = await startPostgres();
  await using database = await postgres.databaseWith(policy);
  const names: CheckerName[] = ['floor', 'leasehold', ...peers];
  const timings = await race(
    names.map((name) => checkerLane(name, workload, database)),
    quick,
    { rounds },
  );
  const pairCount = sum([...policy.direct.values()].map(({ size }) => size));
  const grants =
    workload.pairs === undefined ? `${count(policy.roles.size)} roles` : `${count(pairCount)} pairs`;
  const users = `${workload.hotUsers ? `${workload.hotUsers} of ` : ''}${count(policy.users.length)} users`;
  return {
    markdown: `${users}, ${count(policy.permissions.length)} permissions, ${grants}.\n\n${timingTable(timings)}`,
    timings,
  };
}

export const hot: Section = async ({ quick }) => {
  const { markdown, timings } = await inMemory(
    { ...standardWorkload(quick), hotUsers: 100 },
    ['floorByName', ...IN_MEMORY],
    quick,
  );
  const { lead, measured } = leadOver(IN_MEMORY, timings);
  return { markdown, verdicts: { hot: { measured, met: lead > 1 } } };
};

/** So many of CASL's abilities would all but fill Node's default heap. */
export const large: Section = ({ quick }) =>
  inMemory(
    tenTimes(standardWorkload(quick)),
    IN_MEMORY.filter((name) => name !== 'casl'),
    quick,
    ROUNDS_WITHOUT_TARGET,
  );

export const pairs: Section = ({ quick, pairs: file }) =>
  inMemory({ ...standardWorkload(quick), pairs: file }, IN_MEMORY, quick, ROUNDS_WITHOUT_TARGET);
