import { sumStats } from '../../cache/reading/counters.ts';
import type { Cluster, Outcome } from './cluster.ts';
import { OVERLAP_MS } from './history/check-backends.ts';
import { PROMISES, type Verdict, type Violation } from './history/check-history.ts';
import { WHOLE, type Write } from './history/events.ts';
import { BACKEND_LIMITS, LIMITS } from './settings.ts';
import { countIn, sumOf, type Tally, totalOf } from './tally.ts';
import { READ_PATHS } from './workload/read-paths.ts';
import { BY_KIND, REGISTERS } from './workload/registers.ts';
import { RELAYS } from './workload/relays.ts';
import { FEW_USERS } from './workload/teams.ts';

export interface Run extends Outcome {
  /** How often each kind that was asked for has been injected. */
  faults: Tally;
  /** When each step began. */
  steps: { at: number; kinds: string[] }[];
}

const CACHE_FAMILIES = ['permissions', 'repository', 'orm', 'query', 'mirror'];
const TERMS = { 'in a tenant': 'tenant', 'spelt in denies': 'effect', 'that expires': 'expires' };
const figure = (value: number): string => Math.round(value).toLocaleString('en-US');
const line = (label: string, text: string): void => console.log(`${label.padEnd(48)}${text}`);

function section(title: string, tally: Tally): void {
  line(title, figure(totalOf(tally)));
  for (const name of Object.keys(tally).toSorted()) line(`  ${name} `, figure(tally[name]));
}

function statsOf({ stats }: Run, family = '') {
  const caches = stats.flatMap((one) => Object.entries(one.caches));
  return sumStats(caches.filter(([name]) => name.startsWith(family)).map(([, counts]) => counts));
}

function hitRate({ hits, misses, bypasses }): string {
  return `${((100 * hits) / (hits + misses + (bypasses.unproven ?? 0))).toFixed(1)}%`;
}

function faultAt(time: number, { steps }: Run): string {
  return steps.findLast(({ at }) => at <= time)?.kinds.join(' + ') ?? 'no fault';
}

function readsByTerm({ readsByRegister }: Verdict): Tally {
  const tally = {};
  for (const [words, term] of Object.entries(TERMS)) {
    for (const register of REGISTERS.filter((one) => one[term]))
      countIn(tally, `of a user ${words}`, readsByRegister[register.index] ?? 0);
  }
  return tally;
}

export function inTeams(byRegister: readonly number[]): number {
  return BY_KIND.team.reduce((total, { index }) => total + (byRegister[index] ?? 0), 0);
}

function movesIn(writes: readonly Write[]): number {
  return writes.filter(
    ({ register, outcome, style }) =>
      REGISTERS[register].kind === 'team' && outcome === 'committed' && /^(SQL|moves)/.test(style),
  ).length;
}

function printBackends(run: Run): void {
  const { peaks, lastingPeaks, excesses } = run.backends;
  line('Samples of the backends', figure(run.sampledAt.length));
  line('Most backends of each service at an instant', peaks.join(', '));
  line(
    `  together for ${OVERLAP_MS} ms, less the installer's`,
    `${lastingPeaks.join(', ')} (limit ${BACKEND_LIMITS.lasting})`,
  );
  for (const [fault, during] of Map.groupBy(excesses, ({ at }) => faultAt(at, run))) {
    const { service, count, names } = during.reduce((most, one) => (one.count > most.count ? one : most));
    console.log(
      `P9: service ${service} had ${count} backends, ${JSON.stringify(names)}. Last fault: ${fault}.`,
    );
  }
}

function describe({ promise, service, read, write }: Violation, run: Run): string {
  const { kind, id } = REGISTERS[(read ?? write).register];
  const time = read?.startedAt ?? write.sentAt;
  const call = read
    ? READ_PATHS[read.path].name + (read.bit === WHOLE ? '' : ` of bit ${read.bit}`)
    : 'a read';
  const during = faultAt(time, run);
  return [
    `${promise}: in service ${service}, ${call} on ${kind} ${id} ${PROMISES[promise]}. Last fault: ${during}.`,
    ...Object.entries({ read, write }).flatMap(([name, event]) =>
      event ? `    ${name} ${JSON.stringify(event)}` : [],
    ),
  ].join('\n');
}

export function summaryOf({ violations }: Verdict): string {
  const counts = Object.entries(violations).map(([promise, count]) => `${figure(count)} of ${promise}`);
  return counts.toSorted((a, b) => a.slice(-2).localeCompare(b.slice(-2))).join(', ') || 'none';
}

export function printReport(run: Run, { writes, lostCommits }: Cluster): void {
  const { verdict } = run;
  const all = statsOf(run);
  const styles = {};
  for (const { style, outcome } of writes) countIn(styles, `${style}: ${outcome}`);

  section('Faults injected', run.faults);
  section('Writes', styles);
  line('Acknowledged commits lost in failovers', figure(lostCommits));
  section('Warnings', run.warnings);
  section('Rejected reads', run.rejections);
  section(
    'Checked reads',
    sumOf(READ_PATHS.map(({ name }, path) => ({ [name]: verdict.readsByPath[path] ?? 0 }))),
  );
  line('Strict among them', figure(verdict.strictReads));
  for (const [words, count] of Object.entries(readsByTerm(verdict))) line(`Reads ${words}`, figure(count));
  line('Reads that found a grant expired', figure(verdict.expiredReads));
  line("Checks of a team's invariant (P5)", figure(inTeams(verdict.readsByRegister)));
  line('  violations among them', figure(inTeams(verdict.violationsByRegister)));
  line("Commits that moved a team's grants", figure(movesIn(writes)));
  line("Loads of one user's permissions", figure(run.loads.lone ?? 0));
  line(`  of over ${FEW_USERS} users' at once`, figure(run.loads.big ?? 0));
  line('Hit rate', hitRate(all));
  for (const family of CACHE_FAMILIES) line(`  ${family}`, hitRate(statsOf(run, family)));
  line('Keys served by Redis', figure(all.sharedHits));
  line('  permissions', figure(statsOf(run, 'permissions').sharedHits));
  line('Loads overtaken by a change', figure(all.bypasses.overtaken ?? 0));
  line(
    'Longest read, stops and stalls included',
    `${figure(verdict.longestReadMs)} ms (limit ${LIMITS.timeoutMs} ms)`,
  );
  line('Worst staleness', `${verdict.worstStalenessMs.toFixed(1)} ms (bound ${LIMITS.maxStalenessMs} ms)`);
  printBackends(run);
  line('Violations by reads', summaryOf(verdict));
  for (const violation of verdict.examples) console.log(describe(violation, run));
}

/** What a run never exercised. It has then proved nothing about that, however clean it was. */
export function gapsOf(run: Run, { writes, lostCommits, services }: Cluster): string[] {
  const { verdict, faults } = run;
  const had = (isIt) => writes.filter(isIt).length;
  const needed = {
    ...Object.fromEntries([
      ...Object.entries(faults).map(([kind, count]) => [`fault ${kind}`, count]),
      ...READ_PATHS.map(({ name }, path) => [`read by ${name}`, verdict.readsByPath[path]]),
      ...Object.entries(readsByTerm(verdict)).map(([words, count]) => [`read ${words}`, count]),
      ...services.map((_, service) => [`backend of service ${service}`, run.backends.peaks[service]]),
      ...run.steps
        .filter(({ kinds }) => kinds.some((kind) => kind.endsWith('-locked')))
        .map(({ at }) => [
          `sample of the backends during ${faultAt(at, run)}`,
          run.sampledAt.some((time) => time > at + 2 * LIMITS.timeoutMs && time < at + 3 * LIMITS.timeoutMs),
        ]),
      ...Object.keys(RELAYS).map((way) => [
        `commit through a ${way}`,
        had(({ outcome, style }) => outcome === 'committed' && style.startsWith(way)),
      ]),
      ...CACHE_FAMILIES.map((family) => [`hit in a ${family} cache`, statsOf(run, family).hits]),
    ]),
    "check of a team's invariant": inTeams(verdict.readsByRegister),
    "commit that moved a team's grants": movesIn(writes),
    "load of one user's permissions": run.loads.lone,
    [`load of over ${FEW_USERS} users' permissions`]: run.loads.big,
    'permissions served by Redis': statsOf(run, 'permissions').sharedHits,
    'read of an expired grant': verdict.expiredReads,
    'strict read': verdict.strictReads,
    'commit by a service': had(({ outcome, service }) => outcome === 'committed' && service !== undefined),
    'commit in plain SQL': had(({ outcome, style }) => outcome === 'committed' && style.startsWith('SQL')),
    'rollback after a read inside it': had(
      (write) => write.outcome === 'rolled-back' && 'seenInside' in write,
    ),
    ...(faults['postgres-crashed'] && { 'rejected read': verdict.rejectedReads }),
    ...(faults['lagging-standby-promoted'] && { 'commit lost in a failover': lostCommits }),
  };
  return Object.keys(needed).filter((name) => !needed[name]);
}
