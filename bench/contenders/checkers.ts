import type { Checker, Servers } from '../lanes/contender.ts';
import type { LaneSpec } from '../lanes/lanes.ts';
import { CALLERS } from '../support/concurrency.ts';
import { SQL_CLIENTS } from '../support/sql-clients.ts';
import type { Workload } from '../workloads/policy.ts';

interface Entry {
  readonly label: string;
  readonly callers?: number;
  /** Lazy, so that a process loads few libraries beside the one that it measures. */
  load(): Promise<Checker>;
}

const ours = () => import('./leasehold.ts');
const caches = () => import('./memory-caches.ts');
const remote = () => import('./remote.ts');

export const CHECKERS = {
  floor: { label: 'The floor', load: async () => (await import('./floor.ts')).floor },
  floorByName: {
    label: 'The floor, given the name',
    load: async () => (await import('./floor.ts')).floorByName,
  },
  leasehold: { label: 'Leasehold', load: async () => (await ours()).bounded },
  scoped: { label: 'Leasehold, in a scope', load: async () => (await ours()).inScope },
  besideTransaction: {
    label: 'Leasehold, in a scope, beside a transaction',
    load: async () => (await ours()).besideTransaction,
  },
  rich: { label: 'Leasehold, rich policy', load: async () => (await ours()).inTenant },
  strict: { label: 'Leasehold, strict', callers: CALLERS, load: async () => (await ours()).strict },
  lru: { label: 'lru-cache of Sets', load: async () => (await caches()).lruOfSets },
  layeredLoader: { label: 'layered-loader', load: async () => (await caches()).layeredLoader },
  casl: { label: 'CASL in an LRU', load: async () => (await caches()).casl },
  cacheManager: { label: 'cache-manager', load: async () => (await caches()).cacheManager },
  casbin: {
    label: "Casbin's CachedEnforcer",
    load: async () => (await import('./casbin.ts')).cachedEnforcer,
  },
  bentocache: { label: 'bentocache', load: async () => (await caches()).bentocache },
  mikroOrm: {
    label: "MikroORM's result cache",
    load: async () => (await import('./mikro-orm.ts')).resultCache,
  },
  redis: { label: 'Redis', callers: CALLERS, load: async () => (await remote()).redis },
  sqlPool: {
    label: `Prepared SQL join, ${SQL_CLIENTS.pool.label}`,
    callers: CALLERS,
    load: async () => (await remote()).sqlJoin('pool'),
  },
  sqlPipeline: {
    label: `Prepared SQL join, ${SQL_CLIENTS.pipeline.label}`,
    callers: CALLERS,
    load: async () => (await remote()).sqlJoin('pipeline'),
  },
} satisfies Record<string, Entry>;

export type CheckerName = keyof typeof CHECKERS;

export function checkerLane(checker: CheckerName, workload: Workload, { url, redisUrl }: Servers): LaneSpec {
  const { label, callers }: Entry = CHECKERS[checker];
  return { label, callers, checker, workload, url, redisUrl };
}
