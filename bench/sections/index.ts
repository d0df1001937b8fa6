import type { Verdicts } from '../report/targets.ts';

export interface RunOptions {
  readonly quick: boolean;
  readonly pairs: string | undefined;
}

export interface Report {
  /** The section's block in docs/performance.md. */
  readonly markdown: string;
  readonly verdicts?: Verdicts;
  readonly chart?: string;
}

export type Section = (options: RunOptions) => Promise<Report>;

/** In the order of a run. Each is a function of the same name in its file. */
export const SECTIONS = {
  warm: { file: 'warm', about: 'warm checks, against the floor and every peer' },
  hot: { file: 'warm', about: 'warm checks of 100 hot users' },
  large: { file: 'warm', about: 'warm checks at ten times the size' },
  pairs: { file: 'warm', about: 'warm checks on the file given with --pairs' },
  wide: { file: 'wide', about: 'warm checks of users with thousands of tenants or grants' },
  memory: { file: 'memory', about: 'bytes per cached user' },
  cold: { file: 'cold', about: 'filling an empty cache' },
  redis: { file: 'redis', about: 'the holders of one large role, in Redis' },
  strict: { file: 'strict', about: 'strict checks, against a SQL join' },
  repository: { file: 'repository', about: 'repository hits by key' },
  blog: { file: 'blog', about: "a blog's hits, misses and reloads, with reads: 'all' and by repository" },
  churn: { file: 'churn', about: 'checks while changes commit' },
  revoke: { file: 'revoke', about: "a SQL revoke's way to another process" },
  roles: { file: 'roles', about: 'an edit of a role that everyone holds' },
  http: { file: 'http', about: 'a page with 20 checks' },
  commits: { file: 'commits', about: "what attaching Leasehold costs the ORM's commits" },
  writes: { file: 'writes', about: 'what the triggers cost a writer' },
  instances: { file: 'instances', about: 'load and lag by commit rate, and an estimate for 1,000 processes' },
  staleness: { file: 'staleness', about: 'how long each library stays wrong' },
};

export type SectionName = keyof typeof SECTIONS;

export default async function startSection(name: SectionName) {
  const module = await import(`./${SECTIONS[name].file}.ts`);
  return { run: module[name] as Section };
}
