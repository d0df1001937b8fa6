import type { EntityManager } from '@mikro-orm/postgresql';
import type { CacheEngine } from '../../cache/engine.ts';
import { LeaseholdError } from '../../cache/errors.ts';
import type { Loaded } from '../../cache/reading/definition.ts';
import { invalidOption, refuseUnknownOptions } from '../../cache/settings.ts';
import { encodeKey } from '../../cache/support/encode-key.ts';
import { copyData, measureData } from '../../cache/support/plain-data.ts';
import type { Catalog } from '../orm/catalog.ts';
import type { Loaders } from '../scopes/loaders.ts';
import type { TransactionTracker } from '../scopes/transaction-tracker.ts';
import { consistencyOf, type ReadOptions } from '../statements/read-options.ts';
import { type LoaderContext, runLoader } from './loader-context.ts';

export interface QueryDefinition<Key, Value> {
  /** Unique among this Leasehold's queries. It names the cache in the stats and in Redis. */
  name: string;
  /** Returns plain data, and declares all that it read. */
  load(key: Key, context: LoaderContext): Value | Promise<Value>;
  /** Change it when the value's shape changes in code that `load` calls. The text of `load` counts by itself. */
  version?: string | number;
}

export interface CachedQuery<Key, Value> {
  /** Resolves to the caller's own copy of the value. */
  get(key: Key, options?: ReadOptions): Promise<Value>;
}

interface QueriesOptions {
  readonly engine: CacheEngine;
  readonly catalog: Catalog;
  readonly loaders: Loaders;
  readonly tracker: TransactionTracker;
  readonly sessionShape: string;
}

/** A loader's value with its size, which also tells a hit that the value is plain and can be copied. */
interface Measured<Value> {
  readonly data: Value;
  readonly bytes: number;
}

const MAX_KEY_LENGTH = 100_000;

/** Makes one database's `db.query` caches, and keeps the names of its loaders apart. */
export class Queries {
  readonly #options: QueriesOptions;
  readonly #namesInUse = new Set<string>();

  constructor(options: QueriesOptions) {
    this.#options = options;
  }

  /** Checks a user's loader and claims its name. Returns what separates its entries from other versions' in Redis. */
  claimLoader(
    kind: string,
    { name, load, version }: { name: string; load: unknown; version?: string | number },
  ): string {
    if (typeof name !== 'string' || name === '') throw invalidOption('name', 'a non-empty string');
    if (typeof load !== 'function') throw invalidOption('load', 'a function');
    if (this.#namesInUse.has(`${kind}:${name}`))
      throw invalidOption('name', `unique, and "${name}" is taken. Define each ${kind} once, at start-up`);
    this.#namesInUse.add(`${kind}:${name}`);
    return JSON.stringify([version, load.toString(), this.#options.sessionShape]);
  }

  create<Key, Value>(definition: QueryDefinition<Key, Value>): CachedQuery<Key, Value> {
    const { engine, catalog, loaders, tracker } = this.#options;
    refuseUnknownOptions(definition ?? {}, ['name', 'load', 'version']);
    const shape = this.claimLoader('query', definition ?? {});
    const run = (em: EntityManager, key: Key): Promise<Loaded<Value>> =>
      runLoader(catalog, em, (context) => definition.load(key, context));
    const cache = engine.createCache<Key, Measured<Value>>({
      name: `query:${definition.name}`,
      async load([key], signal) {
        const loaded = await loaders.load(signal, (em) => run(em, key!));
        const { data, bytes } = measured(loaded.value);
        // The loader may keep what it returned, and change it later. What is too large will not be stored.
        const mayBeStored = bytes <= engine.memory.maxEntryBytes;
        return [{ ...loaded, value: { data: mayBeStored ? copyData(data) : data, bytes } }];
      },
      measure: ({ bytes }) => bytes,
      sharing: { shape, encode: ({ data }) => data, decode: (data) => measured(data as Value) },
    });

    return {
      async get(key, options) {
        const consistency = consistencyOf(options, engine.consistency);
        const id = encodeKey(key);
        if (id === undefined || id.length > MAX_KEY_LENGTH) {
          throw new LeaseholdError(
            'INVALID_ARGUMENT',
            `A key of ${definition.name} must be plain data of at most ${MAX_KEY_LENGTH} characters. Pass ids, not entities.`,
          );
        }
        engine.assertUsable();
        const transaction = tracker.find();
        if (!transaction) return ownCopy(await cache.read(id, copyData(key), consistency));
        cache.counters.bypass('transaction');
        return (await loaders.loadInside(transaction, (em) => run(em, key))).value;
      },
    };
  }
}

function measured<Value>(data: Value): Measured<Value> {
  return { data, bytes: measureData({ data, bytes: 0 }) };
}

/** A value that is not plain data is never shared. */
function ownCopy<Value>(value: Measured<Value>): Value {
  return (value.bytes < Infinity ? copyData(value) : value).data;
}
