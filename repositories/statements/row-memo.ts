import type { CacheEngine } from '../../cache/engine.ts';
import type { Counters } from '../../cache/reading/counters.ts';
import { copyData, measureData } from '../../cache/support/plain-data.ts';
import { noteAnswer } from '../../cache/support/stalls.ts';
import type { Catalog } from '../orm/catalog.ts';
import type { DriverRead } from '../orm/driver-tap.ts';
import type { Meta, OrmConnection } from '../orm/types.ts';
import { hasFixedSql, type UserCode } from '../orm/user-code.ts';
import { type CachedRead, withCachedRead } from './cached-read.ts';
import { DerivedValues, tablesBehind } from './derived-values.ts';
import type { Source } from './statement-cache.ts';

export interface RowMemoOptions {
  readonly engine: CacheEngine;
  readonly catalog: Catalog;
  readonly primary: OrmConnection;
  readonly userCode: UserCode;
}

/** The driver's mapped rows by its arguments, which spares a hit the building of SQL and the mapping. */
export class RowMemo {
  readonly #options: RowMemoOptions;
  readonly #values: DerivedValues<unknown>;

  constructor(options: RowMemoOptions, counters: Counters) {
    this.#options = options;
    this.#values = new DerivedValues(options.engine, counters);
  }

  /** Undefined for a read whose SQL may depend on more than its arguments. */
  keyOf(read: DriverRead): string | undefined {
    return this.#options.userCode.isDriverStock() ? read.key() : undefined;
  }

  /** The caller's own copy, or undefined. `sources` gains the statements behind it. */
  take(key: string, read: DriverRead, startedAt: number, sources?: Source[]): unknown {
    const memo = this.#values.find(key);
    const isAborted = (read.options.signal as AbortSignal | undefined)?.aborted;
    if (!memo || isAborted || !this.#options.engine.freshness.allowsHit(startedAt) || !this.#values.use(memo))
      return undefined;
    sources?.push(...memo.entries.map((entry) => ({ entry, wasHit: true })));
    noteAnswer();
    return copyData(memo.value);
  }

  /**
   * Runs a read that `take` had no rows for, with its statements served by what `servedBy` makes.
   * It keeps rows only from the second time on, so that a one-off query is not copied and kept twice.
   */
  async run(
    key: string,
    read: DriverRead,
    servedBy: (sources: Source[]) => CachedRead,
    outer?: Source[],
  ): Promise<unknown> {
    const sources: Source[] = [];
    const mapped = await withCachedRead(this.#options.primary, servedBy(sources), () => read.runObserved());
    outer?.push(...sources);
    const isWorthKeeping = sources.length === 1 && sources[0]!.wasHit && !read.hasAskedForMore;
    if (isWorthKeeping && this.fixedEntitiesBehind(read.meta, sources) && measureData(mapped) < Infinity)
      this.#values.keep(key, sources, copyData(mapped));
    return mapped;
  }

  /** The entities behind these statements, if the SQL for all of them follows from a call's arguments. */
  fixedEntitiesBehind(meta: Meta, sources: readonly Source[]): Meta[] | undefined {
    const tables = tablesBehind(sources);
    const entities = tables && [meta, ...this.#options.catalog.entitiesIn(tables)];
    return entities?.every(hasFixedSql) ? entities : undefined;
  }
}
