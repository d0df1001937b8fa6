import { AsyncLocalStorage } from 'node:async_hooks';
import type { EntityManager } from '@mikro-orm/postgresql';
import type { CacheEngine } from '../../cache/engine.ts';
import { hasCode, LeaseholdError } from '../../cache/errors.ts';
import type { ReadThrough } from '../../cache/reading/read-through.ts';
import { ReaderWriterLock } from '../../cache/rw-lock.ts';
import { invalidOption, refuseUnknownOptions } from '../../cache/settings.ts';
import { ignore } from '../../cache/support/deferred.ts';
import { isPlainObject } from '../../cache/support/plain-data.ts';
import { now, until } from '../../cache/support/time.ts';
import type { Catalog } from '../orm/catalog.ts';
import { hasOwnColumns, metaOf } from '../orm/metadata.ts';
import type { AnyEntityName, Property } from '../orm/types.ts';
import { watchTables } from '../orm/watch-tables.ts';
import type { Loaders } from '../scopes/loaders.ts';
import type { TransactionState } from '../scopes/transaction-state.ts';
import type { TransactionTracker } from '../scopes/transaction-tracker.ts';
import { consistencyOf, type ReadOptions } from '../statements/read-options.ts';
import { MirrorLoader } from './mirror-loader.ts';
import type { MirroredTable, MirrorView } from './mirror-view.ts';

export type MirrorItem =
  | AnyEntityName
  | {
      entity: AnyEntityName;
      /** Property names. A nested list is one index on several. */
      indexes?: readonly (string | readonly string[])[];
    };

export interface MirrorOptions {
  /** A table with more rows is refused. Default 10,000. */
  maxRows?: number;
}

export interface Mirror {
  /** Runs `fn` under the read lock, on one committed state of all the mirror's tables. */
  read<T>(fn: (view: MirrorView) => T | Promise<T>, options?: ReadOptions): Promise<T>;
}

interface MirrorParts {
  readonly root: EntityManager;
  readonly engine: CacheEngine;
  readonly catalog: Catalog;
  readonly loaders: Loaders;
  readonly tracker: TransactionTracker;
}

interface Reading {
  readonly mirror: Mirror;
  readonly outer: Reading | undefined;
  /** The transaction whose uncommitted rows the view may hold. */
  readonly transaction: TransactionState | undefined;
  view: MirrorView | undefined;
}

const readings = new AsyncLocalStorage<Reading>();

export class TableMirror implements Mirror {
  readonly #parts: MirrorParts;
  readonly #tables: readonly MirroredTable[];
  readonly #loader: MirrorLoader;
  readonly #cache: ReadThrough<undefined, MirrorView>;
  #lock = new ReaderWriterLock();
  #watching: Promise<void> | undefined;
  #isWatched = false;
  #published: MirrorView | undefined;
  #refresh: Promise<unknown> | undefined;

  constructor(parts: MirrorParts, items: MirrorItem | readonly MirrorItem[], options: MirrorOptions = {}) {
    refuseUnknownOptions(options, ['maxRows']);
    const { maxRows = 10_000 } = options;
    if (!Number.isInteger(maxRows) || maxRows < 1)
      throw invalidOption('maxRows', 'a whole number, 1 or more');
    this.#parts = parts;
    this.#tables = [items].flat().map((item) => tableOf(parts.root, item));
    if (this.#tables.length === 0)
      throw new LeaseholdError('INVALID_ARGUMENT', 'A mirror needs at least one entity.');
    this.#loader = new MirrorLoader(parts.root, this.#tables, maxRows);
    this.#cache = parts.engine.createCache({
      name: `mirror:${this.#tables.map(({ meta }) => meta.className).join('+')}`,
      load: async (_keys, signal) => [
        await parts.loaders.loadOneState(signal, async (em) => ({
          value: await this.#loader.load(em),
          dependencies: this.#tableIds().map((table) => ({ table })),
        })),
      ],
      // maxRows bounds a mirror, in place of maxBytes.
      measure: () => 0,
    });
    // A failure here comes up again, to a caller, at the first read.
    this.#watch().catch(ignore);
  }

  async read<T>(fn: (view: MirrorView) => T | Promise<T>, options?: ReadOptions): Promise<T> {
    const { engine, tracker, loaders } = this.#parts;
    const startedAt = now();
    const consistency = consistencyOf(options, engine.consistency);
    const transaction = tracker.find();
    const enclosing = this.#enclosingView(transaction?.state.outermost);
    if (enclosing && options?.consistency && consistency !== 'bounded') {
      throw new LeaseholdError(
        'LOCK_UPGRADE',
        `A nested read sees the state of the read around it, so it cannot be '${consistency}'. Ask for that on the outer read.`,
      );
    }
    if (enclosing) return fn(enclosing);
    engine.assertUsable();

    if (transaction) {
      // It does not wait for the triggers: their install may be waiting for this very transaction.
      const relids = this.#tableIds().flatMap((id) => engine.tables.get(id)?.shape?.relids ?? []);
      this.#cache.counters.bypass('transaction');
      return this.#run(
        await loaders.loadInside(transaction, (em) => this.#loader.loadInTransaction(em, relids)),
        fn,
        transaction.state.outermost,
      );
    }

    const wasWatched = this.#isWatched;
    if (!wasWatched) await engine.withinTimeout(this.#watch());
    // Loading comes before the lock, so that nobody waits for a connection while holding it.
    const loading = this.#cache.read('', undefined, consistency, startedAt);
    // After a wait for the triggers, a strict read's proof could end after the deadline.
    const view = await (wasWatched ? loading : until(engine.deadlineFrom(startedAt), loading));
    if (view !== this.#published && view === this.#cache.peek('')?.value)
      await this.#publish(view, startedAt);
    if (view !== this.#published || !this.#lock.readable) return this.#run(view, fn);
    return this.#lock.read(Infinity, () => this.#run(view, fn));
  }

  /** Waits for readers of the old state, but not for long. One that overstays keeps its view, which is immutable. */
  #publish(view: MirrorView, startedAt: number): Promise<unknown> {
    return (this.#refresh ??= this.#lock
      // Counted from the read's start, as it may have spent its patience on a proof already.
      .write(startedAt + this.#parts.engine.patienceMs, () => (this.#published = view))
      .catch((error: unknown) => {
        if (!hasCode(error, 'LOCK_TIMEOUT')) throw error;
        // Those who overstayed keep the old lock too, so that no later refresh waits for them again.
        this.#lock = new ReaderWriterLock();
        this.#published = view;
      })
      .finally(() => (this.#refresh = undefined)));
  }

  async #run<T>(
    view: MirrorView,
    fn: (view: MirrorView) => T | Promise<T>,
    transaction?: TransactionState,
  ): Promise<T> {
    const reading: Reading = { mirror: this, view, transaction, outer: readings.getStore() };
    try {
      return await readings.run(reading, fn, view);
    } finally {
      // Work that outlives the read must not be shown this state for ever.
      reading.view = undefined;
    }
  }

  #enclosingView(transaction: TransactionState | undefined): MirrorView | undefined {
    for (let reading = readings.getStore(); reading; reading = reading.outer) {
      // Work that was sent out of a transaction must not see that transaction's rows.
      const isVisible = !reading.transaction || reading.transaction === transaction;
      if (reading.mirror === this && reading.view && isVisible) return reading.view;
    }
    return undefined;
  }

  #tableIds(): string[] {
    const { catalog } = this.#parts;
    return this.#tables.flatMap(({ meta }) => catalog.tablesOf(meta).map((table) => catalog.idOf(table)));
  }

  /** Tables that are in the watch option already keep what it says about them. */
  #watch(): Promise<void> {
    const { catalog, engine } = this.#parts;
    const unwatched = this.#tables.filter(({ meta }) =>
      catalog.tablesOf(meta).some((table) => !engine.tables.get(catalog.idOf(table))),
    );
    const watched = (): Promise<void> =>
      unwatched.length > 0
        ? watchTables(
            engine,
            catalog,
            unwatched.map(({ meta }) => meta.class),
          )
        : Promise.resolve();
    return (this.#watching ??= watched()
      .then(() => void (this.#isWatched = true))
      .finally(() => (this.#watching = undefined)));
  }
}

function tableOf(root: EntityManager, item: MirrorItem): MirroredTable {
  const options = (isPlainObject(item) ? item : { entity: item }) as Extract<MirrorItem, { entity: unknown }>;
  refuseUnknownOptions(options, ['entity', 'indexes']);
  const meta = metaOf(root, options.entity);
  const indexes = (options.indexes ?? []).map((index) => [index].flat());
  const unknown = indexes
    .flat()
    .find((name) => !Object.hasOwn(meta.properties, name) || !isIndexable(meta.properties[name]!));
  if (unknown !== undefined)
    throw invalidOption(
      'indexes',
      `columns or to-one relations of ${meta.className}, and "${unknown}" is not one`,
    );
  return { meta, indexes };
}

function isIndexable(prop: Property): boolean {
  return hasOwnColumns(prop) && !prop.embedded && !prop.embeddable;
}
