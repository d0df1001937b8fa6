import { table } from './format.ts';

/** Each target's measure and bound, in the order of the page. */
const TARGETS = {
  peers: ['Warm check, against the fastest peer', 'at least 1.75× as fast'],
  hot: ['Warm check of 100 hot users, against the fastest peer', 'faster'],
  floor: ['Warm check, against the floor', 'at most 1.5× the time'],
  rich: ['Warm check with tenants, denies, wildcards and expiry', 'at most 2× the plain time'],
  wide: [
    'Warm check of a user in 5,000 tenants, or with 20,000 expiring grants',
    'at most 3× an ordinary one',
  ],
  memory: ['Memory per cached user', 'at most 897 bytes'],
  linear: ['Memory per user at ten times the size', 'at most 1.1× as much'],
  cold: ['Cold fill, against one prepared query per user', 'at least 2× as fast'],
  redis: ['5,000 users of one role of 2,000 grants, in Redis', 'under 10 MiB'],
  strict: ['Strict checks, against the prepared SQL join', 'at least 5× as fast'],
  managed: ["The blog's managed hits, against MikroORM's result cache", 'at most 1.1× the time'],
  reloads: ["The blog's reloads for each result that changed", 'at most 1.2'],
  miss: ['A miss by key, against the uncached call', 'at most 1.25× the time'],
  readOnly: ["Read-only repository hit, against MikroORM's result cache", 'at least 10× as fast'],
  churn: ['Checks while 100 changes a second commit', 'at least 80% of the quiet rate'],
  revoke: [
    "A lone revoke reaching another process, from the writer's reply",
    'p50 at most 1.8 ms, p99 at most 7.4 ms',
  ],
  roleEdit: [
    'Checking 20,000 cached holders of a role after its edit',
    'no user reloaded, under 0.1 of a cold fill',
  ],
  stall: ['The same with 100,000 holders', 'at most 2 queries, no stall over 20 ms'],
  http: ['An HTTP page with 20 checks', 'at least 90% of the rate with none'],
  commits: [
    'A one-update transaction on an unwatched table, against an ORM without Leasehold',
    'at most 1.15× the time',
  ],
  writers: ['16 writers on a watched table, against no triggers', 'at least 50% of the rate'],
  catchUps: ['Catch-ups of one process at 300 commits a second', 'at most 30 a second, lag p99 under 75 ms'],
  postgresCpu: ['Postgres CPU for one process, at up to 1,000 commits a second', 'at most 20 ms a second'],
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
