import { table } from './format.ts';

/** Each target's measure and bound, in the order of the page. */
const TARGETS = {
  peers: ['Warm check, against the fastest peer', 'at least 2.5× as fast'],
  floor: ['Warm check, against the floor', 'at most 1.5× the time'],
  rich: ['Warm check with tenants, denies, wildcards and expiry', 'at most 2× the plain time'],
  memory: ['Memory per cached user', 'at most 1,000 bytes'],
  linear: ['Memory per user at ten times the size', 'at most 1.1× as much'],
  cold: ['Cold fill, against one prepared query per user', 'at least 2× as fast'],
  strict: ['Strict checks, against the prepared SQL join', 'at least 5× as fast'],
  managed: ["Managed repository hit, against MikroORM's result cache", 'faster'],
  readOnly: ["Read-only repository hit, against MikroORM's result cache", 'at least 10× as fast'],
  churn: ['Checks while 100 changes a second commit', 'at least 80% of the quiet rate'],
  revoke: ["Plain SQL revoke to another process's right answer", 'p50 under 2 ms, p99 under 10 ms'],
  stall: ['A change to a role that 100,000 cached users hold', 'no stall over 20 ms, refills batched'],
  http: ['An HTTP page with 20 checks', 'at least 90% of the rate with none'],
} as const;

export type Verdicts = {
  [Name in keyof typeof TARGETS]?: { readonly measured: string; readonly met: boolean };
};

/** A target without a verdict keeps its row from `earlier`, a table that this function made. */
export function targetTable(verdicts: Verdicts, earlier = ''): string {
  const earlierRows = earlier.split('\n').map((line) =>
    line
      .split('|')
      .slice(1, -1)
      .map((cell) => cell.trim()),
  );
  const rows = Object.entries(TARGETS).flatMap(([name, [measure, bound]]) => {
    const verdict = verdicts[name as keyof Verdicts];
    if (verdict) return [[measure, bound, verdict.measured, verdict.met ? 'met' : 'missed']];
    return earlierRows.filter((cells) => cells[0] === measure && cells[1] === bound);
  });
  return table(['Measure', 'Target', 'Measured', 'Result'], rows, 4);
}
