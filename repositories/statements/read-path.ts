import type { EntityManager } from '@mikro-orm/postgresql';
import { failureOf } from '../../cache/reading/blame.ts';
import type { Counters } from '../../cache/reading/counters.ts';
import type { BypassReason, Consistency } from '../../cache/reading/definition.ts';
import { WaitBudget } from '../../cache/reading/wait-budget.ts';
import { stalledSince } from '../../cache/support/stalls.ts';
import { now } from '../../cache/support/time.ts';
import { asksForCurrent } from '../orm/current-reads.ts';
import type { DriverRead } from '../orm/driver-tap.ts';
import { abandonable } from '../orm/pool-guard.ts';
import type { Meta } from '../orm/types.ts';
import type { UserCode } from '../orm/user-code.ts';
import { type CachedRead, withCachedRead, withoutCache } from './cached-read.ts';
import type { FindOptions, ReadMethod } from './read-options.ts';
import { RowMemo } from './row-memo.ts';
import {
  type ReadTerms,
  type Source,
  StatementCache,
  type StatementCacheOptions,
} from './statement-cache.ts';

export interface ReadPathOptions extends StatementCacheOptions {
  readonly root: EntityManager;
  readonly userCode: UserCode;
  /** With `reads: 'all'`, `refresh` means the same in a repository as everywhere else. */
  readonly readsAll: boolean;
  /** The open transaction of `em`, or else of the caller. Throws for one that has ended. */
  transactionOf(
    em: EntityManager | undefined,
  ): { explainTimeout<T>(read: Promise<T>): Promise<T> } | undefined;
}

export interface Call {
  readonly method: ReadMethod;
  /** For `populate`, the entities and the hint. */
  readonly where: unknown;
  readonly options: FindOptions;
  readonly consistency: Consistency;
  /** Time spent waiting for a proof counts against the load's. */
  readonly startedAt?: number;
  /** The outcome of a strict call's proof, if the caller has waited for one. A second wait would overrun the time limit. */
  readonly isProven?: boolean | undefined;
}

/**
 * One entity's reads. Each is MikroORM's own call with caching turned on beneath it: the driver's reads come from
 * a memo of mapped rows where that is safe, and the statements of the others from the statement cache.
 */
export class ReadPath {
  readonly meta: Meta;
  readonly #options: ReadPathOptions;
  readonly #statements: StatementCache;
  readonly #memo: RowMemo;

  constructor(meta: Meta, options: ReadPathOptions) {
    this.meta = meta;
    this.#options = options;
    this.#statements = new StatementCache({ name: `repository:${meta.className}` }, options);
    this.#memo = new RowMemo(options, this.counters);
  }

  get counters(): Counters {
    return this.#statements.cache.counters;
  }

  /** Why nothing that this EntityManager reads may come from the cache or go into it. */
  whyDirect(em: EntityManager | undefined, options: FindOptions): BypassReason | undefined {
    const { root, transactionOf } = this.#options;
    if (transactionOf(em) || options.ctx) return 'transaction';
    if (options.lockMode) return 'locking';
    // Either can give this caller's connection a role or settings that are in no key.
    return em?.getSessionContext() || root.config.get('onReserveConnection') ? 'session-context' : undefined;
  }

  /** `sources` gains one item for each statement that went through the cache. */
  async read(em: EntityManager, call: Call, sources?: Source[]): Promise<unknown> {
    const { engine, primary, readsAll } = this.#options;
    const { method, where, consistency, startedAt = now() } = call;
    engine.assertUsable();
    const { consistency: _, ...options } = call.options;
    const run = (): Promise<unknown> => callOrm(em, this.meta, method, where, { ...options, cache: false });

    const direct = this.whyDirect(em, options);
    if (direct) return this.#readDirectly(em, direct, options, () => withoutCache(run));
    const isUnproven = consistency === 'strict' && !(call.isProven ?? (await engine.freshness.proveStrict()));
    const wantsPostgres = consistency === 'bypass' || (readsAll && asksForCurrent(options));
    const bypass = wantsPostgres ? 'requested' : isUnproven ? 'unproven' : undefined;
    const provingMs = consistency === 'strict' ? now() - startedAt - stalledSince(startedAt) : 0;
    const budget = new WaitBudget(engine, startedAt, provingMs);
    return withCachedRead(primary, this.#cachedRead({ startedAt, budget, bypass, sources }), run);
  }

  /** The entities behind these statements, if the SQL for all of them follows from a call's arguments. */
  fixedEntitiesBehind(sources: readonly Source[]): Meta[] | undefined {
    return this.#memo.fixedEntitiesBehind(this.meta, sources);
  }

  #readDirectly(
    em: EntityManager,
    reason: BypassReason,
    options: FindOptions,
    run: () => Promise<unknown>,
  ): Promise<unknown> {
    const { engine, transactionOf } = this.#options;
    this.counters.bypass(reason);
    const budget = new WaitBudget(engine, now());
    if (reason !== 'transaction') {
      const abandoned = new AbortController();
      return budget
        .enforce(() => abandonable(abandoned.signal, run))
        .catch((error: unknown) => {
          abandoned.abort();
          throw failureOf(error);
        });
    }
    // Waiting is what a locking read is for.
    const reading = options.lockMode ? run() : budget.enforce(run);
    return transactionOf(em)?.explainTimeout(reading) ?? reading;
  }

  #cachedRead(terms: ReadTerms): CachedRead {
    return {
      serveDriverRead: (read) => this.#serveDriverRead(read, terms),
      serveStatement: (request) => this.#statements.read(terms, request),
    };
  }

  #serveDriverRead(read: DriverRead, terms: ReadTerms): Promise<unknown> {
    const key = terms.bypass ? undefined : this.#memo.keyOf(read);
    if (key === undefined) return read.run();
    const mapped = this.#memo.take(key, read, terms.startedAt, terms.sources);
    if (mapped !== undefined) return Promise.resolve(mapped);
    return this.#memo.run(key, read, (sources) => this.#cachedRead({ ...terms, sources }), terms.sources);
  }
}

function callOrm(
  em: EntityManager,
  meta: Meta,
  method: ReadMethod,
  where: unknown,
  options: object,
): Promise<unknown> {
  if (method === 'findAll' || method === 'findByCursor')
    return em[method as 'findAll'](meta.class, options as never);
  if (method === 'populate') return em.populate(...(where as [never, never]), options as never);
  return em[method as 'find'](meta.class, where as never, options as never);
}
