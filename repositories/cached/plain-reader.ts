import type { EntityManager } from '@mikro-orm/postgresql';
import { checkConsistency } from '../../cache/reading/read-through.ts';
import { detached } from '../../cache/support/detached.ts';
import { encodeKey } from '../../cache/support/encode-key.ts';
import { copyData, measureData } from '../../cache/support/plain-data.ts';
import { now } from '../../cache/support/time.ts';
import type { Core } from '../core.ts';
import type { Meta } from '../orm/types.ts';
import type { AnyReadOptions, EntityReader, ReadMethod } from './entity-reader.ts';
import { freezeEntities } from './frozen-data.ts';
import { hasComputedSql, hasLoadHooks, involvedEntities, isUnfiltered, signalOf } from './hidden-inputs.ts';
import { populateTreeOf } from './populate-tree.ts';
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
  readonly #rootSchema = (): string | undefined => this.#core.scopes.root.schema;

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
    if (
      mayHit &&
      !signalOf(em)?.aborted &&
      !hasLoadHooks(em, remembered.involved) &&
      (await isUnfiltered(em, remembered.involved, given)) &&
      this.#stillHolds(remembered)
    ) {
      this.#reader.statements.cache.counters.hits += remembered.sources.length;
      return remembered.result;
    }

    // A caller who reuses its arguments must not get one call's result remembered under another's key.
    const own = { where: copyData(where), options: given === NO_OPTIONS ? given : copyData(given) };
    const ownKey = this.#keyOf(ambient, method, own.where, own.options);
    return ownKey === undefined
      ? this.#readAndFreeze(em, method, where, given)
      : this.#readAndRemember(em, ownKey, method, own.where, own.options);
  }

  /** Undefined for a call that its arguments do not fully describe. */
  #keyOf(
    ambient: EntityManager | undefined,
    method: ReadMethod,
    where: unknown,
    given: AnyReadOptions,
  ): string | undefined {
    if (this.#reader.whyDirect(ambient, given)) return undefined;
    // Asked in a scope, the root would make that scope fork an EntityManager.
    const schema = ambient ? ambient.schema : detached(this.#rootSchema);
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
    const involved = involvedEntities(
      em,
      this.#reader.meta,
      ({ name, embedded }) => takesAll || key.includes(embedded?.[1] ?? name),
    );
    if (
      involved.some(hasComputedSql) ||
      hasLoadHooks(em, involved) ||
      !(await isUnfiltered(em, involved, given))
    ) {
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
    const populated = populateTreeOf(given);
    if (method === 'find') return freezeEntities(found as object[], populated);
    if (method !== 'findAndCount') return found && freezeEntities([found as object], populated)[0];
    const [entities, count] = found as [object[], number];
    return Object.freeze([freezeEntities(entities, populated), count]);
  }
}
