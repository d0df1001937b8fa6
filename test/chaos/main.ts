// The consistency checker. docs/fault-testing.md describes it.
import { hasRedis } from '../support/redis-server.ts';
import { Cluster } from './cluster.ts';
import { inject, PAST_EVERY_LIMIT_MS, schedule } from './faults/schedule.ts';
import { clock } from './history/events.ts';
import { readOptions } from './options.ts';
import { gapsOf, printReport, type Run, summaryOf } from './report.ts';
import type { Safeguard } from './safeguards.ts';
import { totalOf } from './tally.ts';

/** For each safeguard, a fault that makes the library depend on it. */
const EXPOSED_BY: Record<Safeguard, string> = {
  lease: 'catch-up-black-holed',
  'fill-fence': 'loads-overtaken',
  'redis-check': 'redeployed',
};
/** A race may need a second try on a slow machine. */
const PROOF_TRIES = 8;

const options = readOptions();
const cluster = new Cluster();
const startedAt = clock();
const elapsed = (): string => `${((clock() - startedAt) / 1000).toFixed(0).padStart(5)} s`;

async function runSchedule(): Promise<Run> {
  const faults = Object.fromEntries(options.kinds.map((kind) => [kind, 0]));
  const steps = [];
  await cluster.begin(options.without);
  await cluster.recover();
  for (const step of schedule(options.kinds, options.seed)) {
    const reads = await cluster.answeredReads();
    if (totalOf(faults) >= options.faults && reads >= options.reads) break;
    console.log(`${elapsed()} ${String(reads).padStart(10)} reads  ${step.kinds.join(' + ')}`);
    steps.push({ at: clock(), kinds: step.kinds });
    await inject(cluster, step);
    for (const kind of step.kinds) faults[kind]++;
  }
  return { ...(await cluster.end()), faults, steps };
}

async function isNoticed(safeguard: Safeguard): Promise<boolean> {
  for (let attempt = 1; attempt <= PROOF_TRIES; attempt++) {
    await cluster.begin(safeguard);
    await cluster.recover();
    // An even seed strikes every service.
    await inject(cluster, {
      kinds: [EXPOSED_BY[safeguard]],
      forMs: PAST_EVERY_LIMIT_MS / 2,
      seed: 2 * attempt,
    });
    const { verdict } = await cluster.end();
    console.log(
      `Without the ${safeguard}, in ${verdict.checkedReads} reads, violations: ${summaryOf(verdict)}`,
    );
    const { P1, P2, P3 } = verdict.violations;
    if (P1 || P2 || P3) return true;
  }
  return false;
}

async function findFailures(): Promise<string[]> {
  await cluster.start(options.services, options.seed);
  const [{ server_version }] = await cluster.sql('show server_version');
  console.log(
    `Seed ${options.seed}, ${options.services} services, PostgreSQL ${server_version}, Node ${process.version}`,
  );
  const run = await runSchedule();
  console.log();
  printReport(run, cluster);
  console.log();
  const failures = gapsOf(run, cluster).map((gap) => `The run proves too little: it had no ${gap}.`);
  if (totalOf(run.verdict.violations) > 0) failures.push(`Promises were broken: ${summaryOf(run.verdict)}.`);
  for (const reason of Object.keys(run.rejections)) {
    if (/^(Type|Range|Reference)Error/.test(reason)) failures.push(`A read rejected with a bug: ${reason}`);
  }
  for (const safeguard of options.proves ? Object.keys(EXPOSED_BY) : []) {
    if (!(await isNoticed(safeguard)))
      failures.push(`The checker did not notice the loss of the ${safeguard}.`);
  }
  await cluster.destroy();
  return failures;
}

// The servers and the services are ended by their handlers of 'exit'.
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => process.exit(1));
const failures = hasRedis ? await findFailures() : ['There is no redis-server on PATH. Install Redis.'];
for (const failure of failures) console.error(failure);
console.log(
  `${failures.length > 0 ? 'FAILED' : 'Passed'} after ${elapsed().trim()}, with seed ${options.seed}.`,
);
process.exitCode = failures.length > 0 ? 1 : 0;
