import type { ListenerState } from './freshness/listener.ts';
import type { CacheStats } from './reading/counters.ts';

export interface Stats extends CacheStats {
  /** The same counts for each cache: `permissions`, `repository:Article`, `query:NAME`, `mirror:Country`. */
  caches: Record<string, CacheStats>;
  /** What the memory tier holds. Entries made stale by a shared tag count until they are pushed out. */
  entries: number;
  bytes: number;
  tags: number;
  catchUps: number;
  /** How often the whole cache was emptied. */
  resets: number;
  /** How long ago the newest proof of freshness was asked for. Hits stop when this reaches `maxStalenessMs`. */
  leaseAgeMs: number;
}

export interface Health {
  /** Whether Postgres has just proved the cache fresh. Use this for a readiness probe. */
  ready: boolean;
  listener: ListenerState;
  redis: 'off' | 'up' | 'down';
  /** What is wrong, in words. Anything but `ready: false` only makes reads slower. */
  problems: string[];
}
