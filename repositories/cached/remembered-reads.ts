import type { Entry } from '../../cache/memory/memory-tier.ts';
import { measureData } from '../../cache/support/plain-data.ts';
import type { Core } from '../core.ts';
import type { RepositoryRead, StatementCache } from './statement-cache.ts';

export type Served = NonNullable<RepositoryRead['served']>;

/** It has no tags: it holds for as long as the cache still has the very rows that it was made from. */
export interface Remembered<Value> {
  readonly value: Value;
  readonly sources: readonly {
    readonly entry: Entry;
    readonly query: string;
    readonly params: readonly unknown[];
  }[];
  /** The memory tier's generation when the sources were last made recent. */
  touchedAt: number;
}

/** What was made from cached rows, under a short key, so that the next such call need not build their SQL. */
export class RememberedReads<Value> {
  readonly #core: Core;
  readonly #statements: StatementCache;
  readonly #prefix: string;

  constructor(core: Core, statements: StatementCache) {
    this.#core = core;
    this.#statements = statements;
    this.#prefix = core.engine.createPrefix();
  }

  /** It may be stale: only `use` tells. */
  find(key: string): Remembered<Value> | undefined {
    return this.#core.engine.memory.get(this.#prefix + key, 0)?.value as Remembered<Value> | undefined;
  }

  /** Counts a hit and returns true if the rows are still cached. The caller has checked the lease. */
  use(remembered: Remembered<Value>): boolean {
    const { memory, auditRate } = this.#core.engine;
    // The audit samples hits on the long way.
    if (auditRate > 0 || !this.#holds(remembered)) return false;
    if (remembered.touchedAt !== memory.generation) {
      remembered.touchedAt = memory.generation;
      for (const { entry } of remembered.sources) memory.get(entry.key, 0);
    }
    this.#statements.cache.counters.hits += remembered.sources.length;
    return true;
  }

  /** Returns the value to hand out: callers who missed together get the first one's, as later hits will. */
  remember(key: string, served: Served, value: Value): Value {
    const { memory } = this.#core.engine;
    const sources = served.flatMap(({ statement: { sql, query, params }, rows }) => {
      const entry = this.#statements.cache.peek(sql);
      return entry?.value === rows ? { entry, query, params } : [];
    });
    const remembered = { value, sources, touchedAt: memory.generation };
    if (sources.length === 0 || sources.length < served.length || !this.#holds(remembered)) return value;

    const earlier = this.find(key);
    const isSource = (entry: Entry): boolean => sources.some((source) => source.entry === entry);
    if (earlier?.sources.length === sources.length && earlier.sources.every(({ entry }) => isSource(entry))) {
      return earlier.value;
    }
    // It keeps the rows alive even after they have been evicted.
    const bytes = 2 * measureData(sources.map(({ entry, query }) => [entry.key, entry.value, query]));
    memory.set(
      { key: this.#prefix + key, value: remembered, validUntil: Infinity, packer: undefined },
      [],
      bytes,
    );
    return value;
  }

  #holds({ sources }: Remembered<Value>): boolean {
    const { engine, scopes } = this.#core;
    const onQuery = scopes.root.config.get('onQuery');
    for (const { entry, query, params } of sources) {
      if (!engine.memory.holds(entry, 0) || onQuery(query, params) !== query) return false;
    }
    return true;
  }
}
