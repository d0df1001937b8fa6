import { AsyncLocalStorage } from 'node:async_hooks';
import { type ForkOptions, RequestContext, TransactionContext } from '@mikro-orm/core';
import type { EntityManager } from '@mikro-orm/postgresql';
import { LeaseholdError } from '../../cache/errors.ts';
import type { Reporter } from '../../cache/reporter.ts';
import { invalidOption, refuseUnknownOptions } from '../../cache/settings.ts';
import { detached } from '../../cache/support/detached.ts';
import { readOnlyError, scopeEnded } from './guards.ts';
import { Scope } from './scope.ts';
import { listChanges, unsavedChanges } from './unsaved-changes.ts';

export interface ScopeOptions extends Pick<ForkOptions, 'schema' | 'session' | 'signal' | 'flushMode'> {
  /** Refuses writes, here and in every scope opened inside. */
  readOnly?: boolean;
  /** What to do when the scope ends with changes that were not flushed. Default `'throw'`. */
  onUnsaved?: 'throw' | 'warn' | 'discard';
  /** Takes over the EntityManager of a request context that is already open, so a request has one identity map. */
  join?: boolean;
}

export const FORK_OPTIONS = ['schema', 'session', 'signal', 'flushMode'];
const SCOPE_OPTIONS = [...FORK_OPTIONS, 'readOnly', 'onUnsaved', 'join'];
const NO_OPTIONS: ScopeOptions = {};

interface Frame {
  readonly owner: Scopes;
  readonly scope: Scope;
  readonly outer: Frame | undefined;
}

const frames = new AsyncLocalStorage<Frame>();

/** What `RequestContext` looks in. It keeps the outer contexts of other databases, which a plain one would hide. */
class ContextMap extends Map<string, EntityManager> {
  readonly name: string;
  readonly scope: Scope;
  readonly outer: ReadonlyMap<string, EntityManager> | undefined;

  constructor(name: string, scope: Scope, outer: ReadonlyMap<string, EntityManager> | undefined) {
    super();
    this.name = name;
    this.scope = scope;
    this.outer = outer;
  }

  override get(name: string): EntityManager | undefined {
    return name === this.name ? this.scope.em : this.outer?.get(name);
  }

  override has(name: string): boolean {
    return this.get(name) !== undefined;
  }
}

/** Opens one database's scopes, and finds the EntityManager that the calling code should use. */
export class Scopes {
  readonly root: EntityManager;
  readonly #reporter: Reporter;
  /** False when the ORM has a `context` option of its own, and so would not look at a RequestContext. */
  readonly #followsRequestContext: boolean;

  constructor(root: EntityManager, reporter: Reporter) {
    this.root = root;
    this.#reporter = reporter;
    this.#followsRequestContext = RequestContext.create(
      root,
      () => root.config.get('context')(root.name) === RequestContext.getEntityManager(root.name),
    );
  }

  current(): Scope | undefined {
    let frame = frames.getStore();
    while (frame && frame.owner !== this) frame = frame.outer;
    return frame?.scope;
  }

  /** The ambient EntityManager, whoever made it. */
  ambient(): EntityManager | undefined {
    const em = this.root.getContext(false);
    // Another ORM with the same contextName may be ambient.
    return em === this.root || em.config !== this.root.config ? undefined : em;
  }

  /** The same, but a scope that has not used its EntityManager yet is not made to fork one. */
  ambientIfUsed(): EntityManager | undefined {
    const { name } = this.root;
    const map = RequestContext.currentRequestContext()?.map;
    const isUnused =
      map instanceof ContextMap && map.name === name && !map.scope.emIfUsed && !map.scope.ended;
    return isUnused && !TransactionContext.getEntityManager(name) ? undefined : this.ambient();
  }

  /** Throws if `em` is that of a scope that has ended. */
  assertOpen(em: EntityManager | undefined): void {
    const scope = this.current();
    if (scope?.ended && scope.emIfUsed === em) throw scopeEnded();
  }

  forWrite(): EntityManager {
    const em = this.ambient();
    if (!em) {
      throw new LeaseholdError(
        'NO_SCOPE',
        'A write needs a scope. Make it inside db.transaction(async () => { ... }).',
      );
    }
    this.assertOpen(em);
    if (this.current()?.readOnly) throw readOnlyError();
    return em;
  }

  open(options: ScopeOptions = NO_OPTIONS): Scope {
    if (options !== NO_OPTIONS) checkOptions(options);
    const parent = this.current();
    const readOnly = options.readOnly === true || parent?.readOnly === true;
    // The context of a request that has ended can linger on a kept-alive socket.
    const joined =
      options.join && !(parent?.ended && parent.em === this.ambient()) ? this.ambient() : undefined;
    if (joined) return new Scope(joined, readOnly, parent);

    // Filter parameters and the session carry over, since dropping a tenant would widen what is seen.
    const source = this.ambientIfUsed() ?? this.root;
    const scope = new Scope(() => fork(source, options), readOnly, parent);
    // Only a fork that would equal the root may wait: readers take an unused scope for the root.
    if (source !== this.root || options.schema !== undefined || options.session || options.signal)
      void scope.em;
    return scope;
  }

  /** A scope that owes nothing to the caller's: no filter parameters, session or signal. */
  openIsolated(): Scope {
    return new Scope(() => fork(this.root, NO_OPTIONS), false, undefined);
  }

  enter<T>(scope: Scope, work: () => T): T {
    const { name } = this.root;
    const frame = { owner: this, scope, outer: frames.getStore() };
    const outerMap = RequestContext.currentRequestContext()?.map as Map<string, EntityManager> | undefined;
    // An ambient transaction outranks a RequestContext, so only another TransactionContext gets out of it.
    const mustPin = !this.#followsRequestContext || TransactionContext.getEntityManager(name) !== undefined;
    return RequestContext.create([], () => {
      (RequestContext.currentRequestContext() as { map: unknown }).map = new ContextMap(
        name,
        scope,
        outerMap,
      );
      return frames.run(frame, mustPin ? () => TransactionContext.create(scope.em, work) : work);
    });
  }

  /** Runs `work` in `scope` and ends it, without a look at what was left unsaved. */
  async use<T>(scope: Scope, work: () => T | Promise<T>): Promise<T> {
    try {
      return await this.enter(scope, work);
    } finally {
      scope.end();
    }
  }

  /** Ends a scope whose work went well, and says so if that loses changes. */
  close(scope: Scope, onUnsaved: ScopeOptions['onUnsaved'] = 'throw'): void {
    const em = scope.ended || onUnsaved === 'discard' ? undefined : scope.emIfUsed;
    const unsaved = em && unsavedChanges(em);
    scope.end();
    if (!unsaved || unsaved.size === 0) return;
    const what = listChanges(unsaved.values());
    const message = `A scope ended with unsaved changes: ${what}. A scope never commits by itself: use db.transaction(), or flush.`;
    if (onUnsaved === 'throw') throw new LeaseholdError('UNSAVED_CHANGES', message);
    this.#reporter.warn('UNSAVED_CHANGES', message, what);
  }
}

function checkOptions(options: ScopeOptions): void {
  refuseUnknownOptions(options, SCOPE_OPTIONS);
  if (![undefined, 'throw', 'warn', 'discard'].includes(options.onUnsaved)) {
    throw invalidOption('onUnsaved', "'throw', 'warn' or 'discard'");
  }
}

function fork(source: EntityManager, { schema, session, flushMode, signal }: ScopeOptions): EntityManager {
  // Detached, because a fork that follows the context sets its flush mode on whichever one is ambient.
  const em = detached(() =>
    source.fork({ useContext: true, disableContextResolution: true, schema, session, flushMode }),
  );
  // Work that was sent to the background must outlive the request that sent it.
  (em as unknown as { signal: unknown }).signal = signal;
  return em;
}
