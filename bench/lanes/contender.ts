import type { Checks } from '../workloads/checks.ts';

/** One library, set up to answer the numbered questions of a workload. */
export interface Contender {
  ask(at: number): Promise<unknown>;
  /** How many answers so far did not come from its cache. */
  loads?(): number;
  /** Wraps a whole round, to put it in an async context. */
  around?<Result>(round: () => Promise<Result>): Promise<Result>;
}

export interface Questions {
  readonly answers: readonly unknown[];
  /** Asking this many from the start fills the cache. */
  readonly fillCount: number;
  /** Makes an answer comparable with `answers`. */
  normalise?(answer: unknown): unknown;
}

export interface Servers {
  readonly url: string;
  readonly redisUrl?: string;
}

export type Checker = (checks: Checks, servers: Servers) => Contender | Promise<Contender>;
