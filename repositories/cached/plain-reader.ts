import type { EntityManager } from '@mikro-orm/postgresql';
import { checkConsistency } from '../../cache/reading/read-through.ts';
import { detached } from '../../cache/support/detached.ts';
import { encodeKey } from '../../cache/support/encode-key.ts';
import { copyData } from '../../cache/support/plain-data.ts';
import { now } from '../../cache/support/time.ts';
import type { Core } from '../core.ts';
import type { Meta } from '../orm/types.ts';
import type { AnyReadOptions, EntityReader, ReadMethod } from './entity-reader.ts';
import { freezeEntities } from './frozen-data.ts';
import { hasComputedSql, hasNoHiddenInputs, involvedEntities, signalOf } from './hidden-inputs.ts';
import { populateTreeOf } from './populate-tree.ts';
import { RememberedReads, type Served } from './remembered-reads.ts';

interface Finished {
  readonly result: unknown;
  readonly involved: readonly Meta[];
  /** The `rootInputs` under which the root was last found to have no filter or hook on those entities. */
  rootCheckedAt: number | undefined;
}

interface Call {
  readonly em: EntityManager;
  readonly method: ReadMethod;
  readonly where: unknown;
  readonly given: AnyReadOptions;
  /** Time spent waiting for a proof counts against the load's. */
  readonly startedAt: number;
}

const NO_OPTIONS: AnyReadOptions = {};

/** Reads that return shared, immutable data, and so can skip both building SQL and hydrating. */
export class PlainReader {
  readonly #core: Core;
  readonly #reader: EntityReader;
  readonly #remembered: RememberedReads<Finished>;
  readonly #rootSchema = (): string | undefined => this.#core.scopes.root.schema;

  constructor(core: Core, reader: EntityReader) {
    this.#core = core;
    this.#reader = reader;
    this.#remembered = new RememberedReads(core, reader.statements);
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
    const startedAt = now();
    if (key === undefined) return this.#readAndFreeze({ em, method, where, given, startedAt });

    const remembered = this.#remembered.find(key);
    const mayHit =
      remembered &&
      (given.consistency === 'strict'
        ? await engine.freshness.proveStrict()
        : engine.freshness.allowsHit(startedAt));
    if (mayHit && !signalOf(em)?.aborted) {
      const finished = remembered.value;
      const rootInputs = ambient ? NaN : this.#core.rootInputs();
      if (finished.rootCheckedAt === rootInputs || (await hasNoHiddenInputs(em, finished.involved))) {
        if (!ambient) finished.rootCheckedAt = rootInputs;
        if (this.#remembered.use(remembered)) return finished.result;
      }
    }

    // A caller who reuses its arguments must not get one call's result remembered under another's key.
    const own = { where: copyData(where), given: given === NO_OPTIONS ? given : copyData(given) };
    const ownKey = this.#keyOf(ambient, method, own.where, own.given);
    return ownKey === undefined
      ? this.#readAndFreeze({ em, method, where, given, startedAt })
      : this.#readAndRemember(ownKey, { em, method, ...own, startedAt });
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
      return encoded && `${method} ${encoded}`;
    }
    const { consistency, ...options } = given;
    const encoded =
      checkConsistency(consistency) === 'bypass' || options.filters
        ? undefined
        : encodeKey([where, options, schema]);
    return encoded && `${method}+${encoded}`;
  }

  async #readAndRemember(key: string, call: Call): Promise<unknown> {
    const { em } = call;
    // A relation can only be joined by name, or by a wildcard. Matching on the key's text errs on the safe side.
    const takesAll = /\*|\$infer|"populate,true/.test(key);
    const involved = involvedEntities(
      em,
      this.#reader.meta,
      ({ name, embedded }) => takesAll || key.includes(embedded?.[1] ?? name),
    );
    if (involved.some(hasComputedSql) || !(await hasNoHiddenInputs(em, involved))) {
      return this.#readAndFreeze(call);
    }

    const served: Served = [];
    const result = await this.#readAndFreeze(call, served);
    if (!this.#readsOnly(involved, served)) return result;
    return this.#remembered.remember(key, served, { result, involved, rootCheckedAt: undefined }).result;
  }

  /** A mapping's own order-by or condition can join an entity that the call does not name. */
  #readsOnly(involved: readonly Meta[], served: Served): boolean {
    const { catalog } = this.#core;
    const expected = new Set(
      involved.flatMap((meta) => catalog.tablesOf(meta).map((table) => catalog.idOf(table))),
    );
    return served.every(({ statement }) =>
      statement.dependencies()?.every(({ table }) => expected.has(table)),
    );
  }

  /** A throwaway fork keeps the scope's edits and loaded relations out of the result. */
  async #readAndFreeze({ em, method, where, given, startedAt }: Call, served?: Served): Promise<unknown> {
    if (this.#core.tracker.find()) await em.tryFlush(this.#reader.meta.class, {});
    const fork = em.fork({ keepTransactionContext: true, disableContextResolution: true });
    const found = await this.#reader.readOn(fork, method, where, given, served, startedAt);
    const populated = populateTreeOf(given);
    if (method === 'find') return freezeEntities(found as object[], populated);
    if (method !== 'findAndCount') return found && freezeEntities([found as object], populated)[0];
    const [entities, count] = found as [object[], number];
    return Object.freeze([freezeEntities(entities, populated), count]);
  }
}
