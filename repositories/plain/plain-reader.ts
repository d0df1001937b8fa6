import type { EntityManager } from '@mikro-orm/postgresql';
import type { CacheEngine } from '../../cache/engine.ts';
import { detached } from '../../cache/support/detached.ts';
import { encodeKey } from '../../cache/support/encode-key.ts';
import { copyData } from '../../cache/support/plain-data.ts';
import { now } from '../../cache/support/time.ts';
import { flushBeforeQuery, forkAlike, signalOf } from '../orm/forks.ts';
import { hierarchyOf, isToOne, targetsOf } from '../orm/metadata.ts';
import { recordConversions } from '../orm/row-values.ts';
import type { Meta } from '../orm/types.ts';
import { hasFiltersOrHooks, hasStockValues, type UserCode } from '../orm/user-code.ts';
import type { Scopes } from '../scopes/scopes.ts';
import { DerivedValues } from '../statements/derived-values.ts';
import { consistencyAmong, type FindOptions, type PlainMethod } from '../statements/read-options.ts';
import type { Call, ReadPath } from '../statements/read-path.ts';
import type { Source } from '../statements/statement-cache.ts';
import { Freezer } from './frozen-data.ts';
import { populateTreeOf } from './populate-tree.ts';

export interface PlainReaderOptions {
  readonly engine: CacheEngine;
  readonly scopes: Scopes;
  readonly userCode: UserCode;
}

interface Finished {
  readonly result: unknown;
  /** The entities on which a filter or a hook would change the result. */
  readonly involved: readonly Meta[];
  /** All hold for a caller to whom the application's types give the same values. */
  readonly repeats: readonly (() => boolean)[];
  /** The `rootVersion` at which the root was last found to have none. */
  rootCheckedAt: number | undefined;
}

const NO_OPTIONS: FindOptions = {};

/** Reads that return immutable data. Where none of the user's code has a say in it, callers share one result. */
export class PlainReader {
  readonly #path: ReadPath;
  readonly #options: PlainReaderOptions;
  readonly #finished: DerivedValues<Finished>;
  readonly #rootSchema = (): string | undefined => this.#options.scopes.root.schema;

  constructor(path: ReadPath, options: PlainReaderOptions) {
    this.#path = path;
    this.#options = options;
    this.#finished = new DerivedValues(options.engine, path.counters);
  }

  async read(method: PlainMethod, where: unknown, options: FindOptions = NO_OPTIONS): Promise<unknown> {
    const { scopes, engine, userCode } = this.#options;
    const consistency =
      options === NO_OPTIONS ? engine.consistency.current : consistencyAmong(options, engine.consistency);
    const ambient = scopes.ambientIfUsed();
    if (ambient) scopes.assertOpen(ambient);
    const em = ambient ?? scopes.root;
    const call = { method, where, options, consistency, startedAt: now() };
    const key = userCode.isManagerStock(em) ? this.#keyOf(ambient, call) : undefined;
    if (key === undefined) return (await this.#readAndFreeze(em, call)).result;

    const earlier = this.#finished.find(key);
    const isProven = earlier && consistency === 'strict' ? await engine.freshness.proveStrict() : undefined;
    const mayHit = earlier && isProven !== false && engine.freshness.allowsHit(call.startedAt);
    if (mayHit && !signalOf(em)?.aborted) {
      const finished = earlier.value;
      const rootVersion = ambient ? NaN : userCode.rootVersion;
      if (finished.rootCheckedAt === rootVersion || !(await hasFiltersOrHooks(em, finished.involved))) {
        if (!ambient) finished.rootCheckedAt = rootVersion;
        if (convertsAlike(finished) && this.#finished.use(earlier)) return finished.result;
      }
    }

    // A caller who reuses its arguments must not get one call's result kept under another's key.
    const own = {
      ...call,
      isProven,
      where: copyData(where),
      options: options === NO_OPTIONS ? options : copyData(options),
    };
    return this.#readAndKeep(em, own, this.#keyOf(ambient, own));
  }

  /** Undefined for a call that its arguments do not fully describe. */
  #keyOf(
    ambient: EntityManager | undefined,
    { method, where, options, consistency }: Call,
  ): string | undefined {
    if (consistency === 'bypass' || this.#path.whyDirect(ambient, options)) return undefined;
    // Asked in a scope, the root would make that scope fork an EntityManager.
    const schema = ambient ? ambient.schema : detached(this.#rootSchema);
    if (options === NO_OPTIONS && schema === undefined) {
      const encoded = encodeKey(where);
      return encoded && `${method} ${encoded}`;
    }
    const { consistency: _, ...others } = options;
    const encoded = options.filters ? undefined : encodeKey([where, others, schema]);
    return encoded && `${method}+${encoded}`;
  }

  async #readAndKeep(em: EntityManager, call: Call, key: string | undefined): Promise<unknown> {
    const sources: Source[] = [];
    const { result, isShareable, fork, repeats } = await this.#readAndFreeze(em, call, sources);
    const read = key !== undefined && isShareable ? this.#path.fixedEntitiesBehind(sources) : undefined;
    if (!read) return result;
    // MikroORM joins the target of a plain reference too, when that target has a filter.
    const referenced = read.flatMap(({ relations }) =>
      relations.filter(isToOne).flatMap((prop) => targetsOf(em, prop)),
    );
    const involved = [...new Set([...read, ...referenced].flatMap((meta) => hierarchyOf(em, meta)))];
    const isStock = read.flatMap((meta) => hierarchyOf(em, meta)).every(hasStockValues);
    if (!isStock || (await hasFiltersOrHooks(fork, involved))) return result;
    const kept = this.#finished.keep(key!, sources, { result, involved, repeats, rootCheckedAt: undefined });
    return kept.result === result || convertsAlike(kept) ? kept.result : result;
  }

  /** A throwaway fork keeps the scope's edits and loaded relations out of the result. */
  async #readAndFreeze(
    em: EntityManager,
    call: Call,
    sources?: Source[],
  ): Promise<Pick<Finished, 'result' | 'repeats'> & { isShareable: boolean; fork: EntityManager }> {
    const { meta } = this.#path;
    const { method, where, options } = call;
    const populated = populateTreeOf(meta, where, options);
    if (this.#path.whyDirect(em, NO_OPTIONS) === 'transaction') await flushBeforeQuery(em, meta);
    const fork = forkAlike(em);
    const { remakers, repeats } = recordConversions(fork);
    const freezer = new Freezer(remakers, narrowsCollections(options));
    const found = await this.#path.read(
      fork,
      { ...call, options: { ...options, disableIdentityMap: false } },
      sources,
    );
    const [entities, count] =
      method === 'findAndCount' ? (found as [object[], number]) : [[found ?? []].flat()];
    const frozen = freezer.freeze(entities, populated);
    const result =
      method === 'find'
        ? frozen
        : method === 'findAndCount'
          ? Object.freeze([frozen, count])
          : (frozen[0] ?? null);
    return { result, repeats, isShareable: freezer.isShareable, fork };
  }
}

function convertsAlike({ repeats }: Finished): boolean {
  for (const isRepeated of repeats) if (!isRepeated()) return false;
  return true;
}

function narrowsCollections({
  populate,
  populateWhere,
  populateFilter,
  populateHints,
  filters,
}: FindOptions): boolean {
  return (
    Boolean((populateWhere && populateWhere !== 'all') || populateFilter || populateHints || filters) ||
    [populate].flat().includes('$infer')
  );
}
