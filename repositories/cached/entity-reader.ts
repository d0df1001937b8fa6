import type { EntityManager } from '@mikro-orm/postgresql';
import { closedError } from '../../cache/errors.ts';
import type { BypassReason, Consistency } from '../../cache/reading/definition.ts';
import { checkConsistency } from '../../cache/reading/read-through.ts';
import { now } from '../../cache/support/time.ts';
import type { Core } from '../core.ts';
import { abandonable } from '../orm/pool-guard.ts';
import type { Meta } from '../orm/types.ts';
import { KeyShortcut } from './key-shortcut.ts';
import { holdsEntities, lookAgain } from './look-again.ts';
import { type RepositoryRead, StatementCache } from './statement-cache.ts';

export interface ReadOptions {
  /** `'bounded'` (default) keeps `maxStalenessMs`, `'strict'` sees every earlier commit, `'bypass'` asks Postgres. */
  consistency?: Consistency;
}

export type ReadMethod = 'find' | 'findOne' | 'findOneOrFail' | 'findAndCount' | 'count';
/** MikroORM's find options, of which only these matter here. */
export type AnyReadOptions = ReadOptions &
  Partial<Record<'ctx' | 'lockMode' | 'filters' | 'populate' | 'fields' | 'refresh', unknown>> & {
    schema?: string;
  };

/** Runs one entity's reads on the right EntityManager, through the cache where that is safe. */
export class EntityReader {
  readonly meta: Meta;
  readonly statements: StatementCache;
  readonly #core: Core;
  readonly #shortcut: KeyShortcut | undefined;

  constructor(core: Core, meta: Meta) {
    this.#core = core;
    this.meta = meta;
    this.statements = new StatementCache(core, `repository:${meta.className}`);
    this.#shortcut = KeyShortcut.for(core, meta, this.statements);
  }

  /** Returns managed entities: in the caller's scope, or else in a short one of its own. */
  read(method: ReadMethod, where: unknown, options: AnyReadOptions = {}): Promise<unknown> {
    const { scopes } = this.#core;
    const em = scopes.ambient();
    if (em) return this.#readAmbient(em, method, where, options);
    if (this.#core.tracker.find()) return this.readOn(scopes.root, method, where, options);
    const scope = scopes.open();
    return scopes.use(scope, () => this.readOn(scope.em, method, where, options));
  }

  /** Why nothing that this EntityManager reads may come from the cache or go into it. */
  whyDirect(em: EntityManager | undefined, options: AnyReadOptions): BypassReason | undefined {
    if (this.#core.tracker.current(em) || options.ctx) return 'transaction';
    if (options.lockMode) return 'locking';
    // Either can give this caller's connection a role or settings that are in no key.
    const hasSession = em?.getSessionContext() || this.#core.scopes.root.config.get('onReserveConnection');
    return hasSession ? 'session-context' : undefined;
  }

  async readOn(
    em: EntityManager,
    method: ReadMethod,
    where: unknown,
    given: AnyReadOptions,
    served?: RepositoryRead['served'],
    startedAt: number = now(),
  ): Promise<unknown> {
    const { engine } = this.#core;
    if (engine.closed) throw closedError();
    const { consistency: asked, ...options } = given;
    const consistency = checkConsistency(asked);
    const run = (): Promise<unknown> =>
      em[method as 'find'](this.meta.class, where as never, { ...options, cache: false } as never);

    const direct = this.whyDirect(em, options);
    if (direct) return this.#readDirectly(direct, options, run);

    const isUnproven = consistency === 'strict' && !(await engine.freshness.proveStrict());
    const read = {
      startedAt,
      served,
      bypass: consistency === 'bypass' ? 'requested' : isUnproven ? 'unproven' : undefined,
    } as const;
    const longWay = (through: RepositoryRead): Promise<unknown> => this.statements.intercept(through, run);
    const key =
      method === 'findOne' && !served && isEmpty(options) ? this.#shortcut?.keyOf(where) : undefined;
    return key === undefined ? longWay(read) : this.#shortcut!.findOne(em, key, read, longWay);
  }

  async #readAmbient(
    em: EntityManager,
    method: ReadMethod,
    where: unknown,
    options: AnyReadOptions,
  ): Promise<unknown> {
    const { scopes } = this.#core;
    scopes.assertOpen(em);
    const mustLookAgain = (options.consistency ?? 'bounded') !== 'bounded' || scopes.isOvertaken(em);
    if (!mustLookAgain || method === 'count' || options.refresh || !holdsEntities(em)) {
      return this.readOn(em, method, where, options);
    }
    return lookAgain(em, options, (renewing) => this.readOn(em, method, where, renewing));
  }

  async #readDirectly(
    reason: BypassReason,
    options: AnyReadOptions,
    run: () => Promise<unknown>,
  ): Promise<unknown> {
    this.statements.cache.counters.bypass(reason);
    // Waiting is what a locking read is for.
    if (reason === 'transaction') return options.lockMode ? run() : this.#core.withinTimeout(run());
    return this.#core.abandonAtTimeout((signal) => abandonable(signal, run));
  }
}

function isEmpty(options: object): boolean {
  for (const _ in options) return false;
  return true;
}
