import { EventType } from '@mikro-orm/core';
import type { EntityManager } from '@mikro-orm/postgresql';
import { checkConsistency } from '../../cache/reading/read-through.ts';
import { encodeKey } from '../../cache/support/encode-key.ts';
import { measureData } from '../../cache/support/plain-data.ts';
import { now } from '../../cache/support/time.ts';
import type { Core } from '../core.ts';
import type { Meta } from '../orm/types.ts';
import type { AnyReadOptions, EntityReader, ReadMethod } from './entity-reader.ts';
import { freezeData, freezeEntity } from './frozen-data.ts';
import { hasComputedSql, involvedEntities, isUnfiltered } from './hidden-inputs.ts';
import type { RepositoryRead } from './statement-cache.ts';
import type { Rows } from './statement-loader.ts';

/** A finished result. It has no tags: it holds for as long as the cache still has the very rows it was made from. */
interface Remembered {
  readonly result: unknown;
  readonly involved: readonly Meta[];
  readonly sources: readonly {
    readonly key: string;
    readonly query: string;
    readonly params: readonly unknown[];
    readonly rows: Rows;
  }[];
}

const NO_OPTIONS: AnyReadOptions = {};

/** Reads that return shared, immutable data, and so can skip both building SQL and hydrating. */
export class PlainReader {
  readonly #core: Core;
  readonly #reader: EntityReader;
  readonly #prefix: string;

  constructor(core: Core, reader: EntityReader) {
    this.#core = core;
    this.#reader = reader;
    this.#prefix = core.engine.createPrefix();
  }

  async read(
    method: Exclude<ReadMethod, 'count'>,
    where: unknown,
    given: AnyReadOptions = NO_OPTIONS,
  ): Promise<unknown> {
    const { scopes, engine } = this.#core;
    const ambient = scopes.ambientIfUsed();
    if (ambient) scopes.assertOpen(ambient);
    const em = ambient ?? scopes.root;
    const key = this.#keyOf(ambient, method, where, given);
    if (key === undefined) return this.#readAndFreeze(em, method, where, given);

    const time = now();
    const remembered = engine.memory.get(key, 0)?.value as Remembered | undefined;
    const mayHit =
      remembered &&
      (given.consistency === 'strict'
        ? await engine.freshness.proveStrict()
        : engine.freshness.allowsHit(time));
    if (mayHit && (await isUnfiltered(em, remembered.involved, given)) && this.#stillHolds(remembered)) {
      this.#reader.statements.cache.counters.hits += remembered.sources.length;
      return remembered.result;
    }
    return this.#readAndRemember(em, key, method, where, given);
  }

  /** Undefined for a call that its arguments do not fully describe. */
  #keyOf(
    ambient: EntityManager | undefined,
    method: ReadMethod,
    where: unknown,
    given: AnyReadOptions,
  ): string | undefined {
    if (this.#reader.whyDirect(ambient, given)) return undefined;
    const schema = ambient?.schema;
    if (given === NO_OPTIONS && schema === undefined) {
      const encoded = encodeKey(where);
      return encoded && `${this.#prefix}${method} ${encoded}`;
    }
    const { consistency, ...options } = given;
    const encoded =
      checkConsistency(consistency) === 'bypass' || options.filters
        ? undefined
        : encodeKey([where, options, schema]);
    return encoded && `${this.#prefix}${method}+${encoded}`;
  }

  #stillHolds({ sources }: Remembered): boolean {
    const { engine, scopes } = this.#core;
    const onQuery = scopes.root.config.get('onQuery');
    return sources.every(
      ({ key, query, params, rows }) =>
        engine.memory.get(key, 0)?.value === rows && onQuery(query, params) === query,
    );
  }

  async #readAndRemember(
    em: EntityManager,
    key: string,
    method: ReadMethod,
    where: unknown,
    given: AnyReadOptions,
  ): Promise<unknown> {
    // A relation can only be joined by name, or by a wildcard. Matching on the key's text errs on the safe side.
    const takesAll = /\*|\$infer|"populate,true/.test(key);
    const involved = involvedEntities(em, this.#reader.meta, ({ name }) => takesAll || key.includes(name));
    const isRepeatable = (meta: Meta): boolean =>
      !hasComputedSql(meta) && !em.getEventManager().hasListeners(EventType.onLoad, meta);
    if (!involved.every(isRepeatable) || !(await isUnfiltered(em, involved, given))) {
      return this.#readAndFreeze(em, method, where, given);
    }

    const served: NonNullable<RepositoryRead['served']> = [];
    const result = await this.#readAndFreeze(em, method, where, given, served);
    const { prefix } = this.#reader.statements.cache;
    const sources = served.map(({ statement: { sql, query, params }, rows }) => ({
      key: prefix + sql,
      query,
      params,
      rows,
    }));
    const remembered = { result, involved, sources };
    const { memory } = this.#core.engine;
    // Callers who missed together get one object, as later hits will.
    const earlier = memory.get(key, 0)?.value as Remembered | undefined;
    const isSame =
      earlier?.sources.length === sources.length &&
      sources.every(({ rows }) => earlier.sources.some((source) => source.rows === rows));
    if (isSame) return earlier.result;
    if (sources.length > 0 && this.#stillHolds(remembered) && this.#readsOnly(involved, served)) {
      memory.set(
        { key, value: remembered, validUntil: Infinity, packer: undefined },
        [],
        2 * measureData(sources),
      );
    }
    return result;
  }

  /** A mapping's own order-by or condition can join an entity that the call does not name. */
  #readsOnly(involved: readonly Meta[], served: NonNullable<RepositoryRead['served']>): boolean {
    const { catalog } = this.#core;
    const expected = new Set(
      involved.flatMap((meta) => catalog.tablesOf(meta).map((table) => catalog.idOf(table))),
    );
    return served.every(({ statement }) =>
      statement.dependencies()?.every(({ table }) => expected.has(table)),
    );
  }

  /** A throwaway fork keeps the scope's edits and loaded relations out of the result. */
  async #readAndFreeze(
    em: EntityManager,
    method: ReadMethod,
    where: unknown,
    given: AnyReadOptions,
    served?: RepositoryRead['served'],
  ): Promise<unknown> {
    if (this.#core.tracker.find()) await em.tryFlush(this.#reader.meta.class, {});
    const fork = em.fork({ keepTransactionContext: true, disableContextResolution: true });
    const found = await this.#reader.readOn(fork, method, where, given, served);
    const freeze = (value: unknown): unknown =>
      Array.isArray(value)
        ? freezeData(value.map(freeze))
        : typeof value === 'object' && value
          ? freezeEntity(value)
          : value;
    return freeze(found);
  }
}
