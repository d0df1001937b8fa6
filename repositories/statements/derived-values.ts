import type { CacheEngine } from '../../cache/engine.ts';
import type { Entry } from '../../cache/memory/memory-tier.ts';
import { tagOf } from '../../cache/memory/tag-index.ts';
import type { Counters } from '../../cache/reading/counters.ts';
import { adoptData } from '../../cache/support/adopt-data.ts';
import { measureDerived } from '../../cache/support/measure-data.ts';
import type { Source } from './statement-cache.ts';

/** It has no tags: it holds for as long as the cache still has the very rows that it was made from. */
export interface Derived<Value> {
  readonly value: Value;
  readonly entries: readonly Entry[];
  /** The memory tier's generation when the entries were last made recent. */
  touchedAt: number;
}

/** The tables that these statements read, if all their rows are in the cache. */
export function tablesBehind(sources: readonly Source[]): string[] | undefined {
  if (sources.length === 0 || sources.some(({ entry }) => !entry?.tags.length)) return undefined;
  return [...new Set(sources.flatMap(({ entry }) => entry!.tags.map((node) => tagOf(node).table)))];
}

/** What was made from cached rows, under a short key, so that the next such call need not build their SQL. */
export class DerivedValues<Value> {
  readonly #engine: CacheEngine;
  readonly #counters: Counters;
  readonly #prefix: string;

  constructor(engine: CacheEngine, counters: Counters) {
    this.#engine = engine;
    this.#counters = counters;
    this.#prefix = engine.createPrefix();
  }

  /** It may be stale: only `use` tells. */
  find(key: string): Derived<Value> | undefined {
    return this.#engine.memory.get(this.#prefix + key, 0)?.value as Derived<Value> | undefined;
  }

  /** Counts a hit and returns true if the rows are still cached. The caller has checked the lease. */
  use(derived: Derived<Value>): boolean {
    const { memory, auditRate } = this.#engine;
    // The audit samples the hits of statements.
    if (auditRate > 0 || !this.#areCached(derived.entries)) return false;
    if (derived.touchedAt !== memory.generation) {
      derived.touchedAt = memory.generation;
      for (const entry of derived.entries) memory.get(entry.key, 0);
    }
    for (const entry of derived.entries) memory.noteHit(entry);
    this.#counters.hits += derived.entries.length;
    return true;
  }

  /** Returns the value to hand out: callers who missed together get the first one's, as later hits will. */
  keep(key: string, sources: readonly Source[], value: Value): Value {
    const { memory } = this.#engine;
    const entries = sources.flatMap(({ entry }) => entry ?? []);
    if (entries.length === 0 || entries.length < sources.length || !this.#areCached(entries)) return value;

    const earlier = this.find(key);
    if (
      earlier?.entries.length === entries.length &&
      earlier.entries.every((entry) => entries.includes(entry))
    )
      return earlier.value;
    const rows = entries.map((entry) => entry.value);
    const own = adoptData(value, 'borrowed').value;
    // A copy has no spare capacity, which would be most of a small array.
    const derived = { value: own, entries: entries.slice(), touchedAt: memory.generation };
    memory.derive(this.#prefix + key, derived, derived.entries, measureDerived(own, rows));
    return value;
  }

  #areCached(entries: readonly Entry[]): boolean {
    for (const entry of entries) if (!this.#engine.memory.holds(entry, 0)) return false;
    return true;
  }
}
