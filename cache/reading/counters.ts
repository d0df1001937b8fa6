import { channels } from '../reporter.ts';
import type { BypassReason } from './definition.ts';

export interface CacheStats {
  /** Reads answered from memory. */
  hits: number;
  /** Reads that looked in memory and found nothing. */
  misses: number;
  /** Keys loaded from Postgres. */
  loads: number;
  /** Keys served by Redis. */
  sharedHits: number;
  /** Reads that skipped the cache, and results that were not kept, by reason. */
  bypasses: Partial<Record<BypassReason, number>>;
  /** Hits that the audit read again, and those among them that were wrong. */
  audits: number;
  auditMismatches: number;
}

const COUNTS = ['hits', 'misses', 'loads', 'sharedHits', 'audits', 'auditMismatches'] as const;

export class Counters implements CacheStats {
  hits = 0;
  misses = 0;
  loads = 0;
  sharedHits = 0;
  audits = 0;
  auditMismatches = 0;
  readonly bypasses: CacheStats['bypasses'] = {};
  readonly #source: { readonly database: string; readonly cache: string };

  constructor(database: string, cache: string) {
    this.#source = { database, cache };
  }

  bypass(reason: BypassReason): void {
    this.bypasses[reason] = (this.bypasses[reason] ?? 0) + 1;
    if (channels.bypass.hasSubscribers) channels.bypass.publish({ ...this.#source, reason });
  }

  loaded(keys: number, durationMs: number): void {
    this.loads += keys;
    if (channels.load.hasSubscribers) channels.load.publish({ ...this.#source, keys, durationMs });
  }
}

export function sumStats(parts: readonly CacheStats[]): CacheStats {
  const sum: CacheStats = {
    hits: 0,
    misses: 0,
    loads: 0,
    sharedHits: 0,
    bypasses: {},
    audits: 0,
    auditMismatches: 0,
  };
  for (const part of parts) {
    for (const count of COUNTS) sum[count] += part[count];
    for (const [reason, count] of Object.entries(part.bypasses) as [BypassReason, number][]) {
      sum.bypasses[reason] = (sum.bypasses[reason] ?? 0) + count;
    }
  }
  return sum;
}
