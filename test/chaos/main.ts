// The consistency checker. docs/fault-testing.md describes it.
import { hasRedis } from '../support/redis-server.ts';
import { Cluster } from './cluster.ts';
import { inject, PAST_EVERY_LIMIT_MS, schedule } from './faults/schedule.ts';
import { clock } from './history/events.ts';
import { readOptions } from './options.ts';
import { gapsOf, inTeams, printReport, type Run, summaryOf } from './report.ts';
import type { Safeguard } from './safeguards.ts';
import { totalOf } from './tally.ts';
import { UPGRADE, upgrade } from './upgrade.ts';

interface Exposure {
  /** Makes the library depend on the safeguard. */
  fault: string;
  /** One of these promises must then break. */
  breaks: string[];
  /** Other reads may notice too, but a team's must. */
  inTeam?: boolean;
}

const EXPOSED_BY: Record<Safeguard, Exposure> = {
  lease: { fault: 'catch-up-black-holed', breaks: ['P1', 'P2', 'P3'] },
  'fill-fence': { fault: 'loads-overtaken', breaks: ['P1', 'P2', 'P3'] },
  'redis-check': { fault: 'redeployed', breaks: ['P1', 'P2', 'P3'] },
  // Grants expire all the time, so any mild fault will do.
  'expiry-clock': { fault: 'listener-cut', breaks: ['P6'] },
  'role-join': { fault: 'roles-moved-unheard', breaks: ['P5'], inTeam: true },
};
/** A race may need a second try on a slow machine. */
const PROOF_TRIES = 8;

const options = readOptions();
const cluster = new Cluster(options);
const startedAt = clock();
const elapsed = (): string => `${((clock() - startedAt) / 1000).toFixed(0).padStart(5)} s`;

async function runSchedule(): Promise<Run> {
  const faults = Object.fromEntries(options.kinds.map((kind) => [kind, 0]));
  const steps = [];
  function announce(kinds: string[], reads: number): void {
    console.log(`${elapsed()} ${String(reads).padStart(10)} reads  ${kinds.join(' + ')}`);
    steps.push({ at: clock(), kinds });
  }
  await cluster.begin(options.without);
  await cluster.recover();
  // It comes first and alone, as the release leaks backends under some of the faults.
  if (options.upgrades) {
    announce([UPGRADE], await cluster.answeredReads());
    await upgrade(cluster);
    faults[UPGRADE]++;
  }
  const repeated = options.kinds.filter((kind) => kind !== UPGRADE);
  for (const step of schedule(repeated, options.seed)) {
    const reads = await cluster.answeredReads();
    if (totalOf(faults) >= options.faults && reads >= options.reads) break;
    announce(step.kinds, reads);
    await inject(cluster, step);
    for (const kind of step.kinds) faults[kind]++;
  }
  return { ...(await cluster.end()), faults, steps };
}

async function isNoticed(safeguard: Safeguard): Promise<boolean> {
  const { fault, breaks, inTeam } = EXPOSED_BY[safeguard];
  for (let attempt = 1; attempt <= PROOF_TRIES; attempt++) {
    await cluster.begin(safeguard);
    await cluster.recover();
    // An even seed strikes every service.
    await inject(cluster, {
      kinds: [fault],
      forMs: PAST_EVERY_LIMIT_MS / 2,
      seed: 2 * attempt,
    });
    const { verdict } = await cluster.end();
    const ofTeams = inTeams(verdict.violationsByRegister);
    const found = summaryOf(verdict) + (inTeam ? `, ${ofTeams} of them in teams` : '');
    console.log(`Without the ${safeguard}, in ${verdict.checkedReads} reads, violations: ${found}`);
    if (breaks.some((promise) => verdict.violations[promise]) && (!inTeam || ofTeams > 0)) return true;
  }
  return false;
}

async function findFailures(): Promise<string[]> {
  await cluster.start();
  const [{ server_version }] = await cluster.sql('show server_version');
  console.log(
    `Seed ${options.seed}, ${options.services} services, PostgreSQL ${server_version}, Node ${process.version}`,
  );
  const run = await runSchedule();
  console.log();
  printReport(run, cluster);
  for (const note of options.leftOut) console.log(note);
  console.log();
  const failures = gapsOf(run, cluster).map((gap) => `The run proves too little: it had no ${gap}.`);
  if (totalOf(run.verdict.violations) > 0) failures.push(`Promises were broken: ${summaryOf(run.verdict)}.`);
  if (run.backends.excesses.length > 0) failures.push('P9 was broken: a service had too many backends.');
  failures.push(...new Set(cluster.failures));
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

// The servers and the services are ended by their handlers of 'exit', of which each has its own.
process.setMaxListeners(0);
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => process.exit(1));
const failures = hasRedis ? await findFailures() : ['There is no redis-server on PATH. Install Redis.'];
for (const failure of failures) console.error(failure);
console.log(
  `${failures.length > 0 ? 'FAILED' : 'Passed'} after ${elapsed().trim()}, with seed ${options.seed}.`,
);
process.exitCode = failures.length > 0 ? 1 : 0;
