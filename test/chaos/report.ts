import { sumStats } from '../../cache/reading/counters.ts';
import type { Cluster, Outcome } from './cluster.ts';
import { PROMISES, type Verdict, type Violation } from './history/check-history.ts';
import { WHOLE } from './history/events.ts';
import { LIMITS } from './settings.ts';
import { countIn, sumOf, type Tally, totalOf } from './tally.ts';
import { READ_PATHS } from './workload/read-paths.ts';
import { REGISTERS } from './workload/registers.ts';

export interface Run extends Outcome {
  /** How often each kind that was asked for has been injected. */
  faults: Tally;
  /** When each step began. */
  steps: { at: number; kinds: string[] }[];
}

const CACHE_FAMILIES = ['permissions', 'repository', 'query', 'mirror'];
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

function describe({ promise, service, read, write }: Violation, { steps }: Run): string {
  const { kind, id } = REGISTERS[(read ?? write).register];
  const time = read?.startedAt ?? write.sentAt;
  const call = read
    ? READ_PATHS[read.path].name + (read.bit === WHOLE ? '' : ` of bit ${read.bit}`)
    : 'a read';
  const during = steps.findLast(({ at }) => at <= time)?.kinds.join(' + ') ?? 'no fault';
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
  line('Hit rate', hitRate(all));
  for (const family of CACHE_FAMILIES) line(`  ${family}`, hitRate(statsOf(run, family)));
  line('Keys served by Redis', figure(all.sharedHits));
  line('Loads overtaken by a change', figure(all.bypasses.overtaken ?? 0));
  line(
    'Longest read, stops and stalls included',
    `${figure(verdict.longestReadMs)} ms (limit ${LIMITS.timeoutMs} ms)`,
  );
  line('Worst staleness', `${verdict.worstStalenessMs.toFixed(1)} ms (bound ${LIMITS.maxStalenessMs} ms)`);
  line('Violations', summaryOf(verdict));
  for (const violation of verdict.examples) console.log(describe(violation, run));
}

/** What a run never exercised. It has then proved nothing about that, however clean it was. */
export function gapsOf(run: Run, { writes, lostCommits }: Cluster): string[] {
  const { verdict, faults } = run;
  const had = (isIt) => writes.filter(isIt).length;
  const needed = {
    ...Object.fromEntries([
      ...Object.entries(faults).map(([kind, count]) => [`fault ${kind}`, count]),
      ...READ_PATHS.map(({ name }, path) => [`read by ${name}`, verdict.readsByPath[path]]),
      ...CACHE_FAMILIES.map((family) => [`hit in a ${family} cache`, statsOf(run, family).hits]),
    ]),
    'key served by Redis': statsOf(run).sharedHits,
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
