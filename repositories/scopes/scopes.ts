import type { ForkOptions } from '@mikro-orm/core';
import type { EntityManager } from '@mikro-orm/postgresql';
import { LeaseholdError } from '../../cache/errors.ts';
import type { Reporter } from '../../cache/reporter.ts';
import { invalidOption, refuseUnknownOptions } from '../../cache/settings.ts';
import { detached } from '../../cache/support/detached.ts';
import { Ambient } from './ambient.ts';
import { autoFlushOnlyInTransactions, readOnlyError, scopeEnded } from './guards.ts';
import { Scope } from './scope.ts';
import { listChanges, unsavedChanges } from './unsaved-changes.ts';

export interface ScopeOptions extends Pick<ForkOptions, 'schema' | 'session' | 'signal' | 'flushMode'> {
  /** Refuses writes, here and in every scope opened inside. */
  readOnly?: boolean;
  /** What to do when the scope ends with changes that were not flushed. Default `'throw'`. */
  onUnsaved?: 'throw' | 'warn' | 'discard';
  /**
   * Takes over the EntityManager of a request context that is already open, so a request has one identity map.
   * A scope with a schema, session, signal or flush mode of its own gets a fresh one all the same.
   */
  join?: boolean;
}

export const FORK_OPTIONS = ['schema', 'session', 'signal', 'flushMode'] as const;
const SCOPE_OPTIONS = [...FORK_OPTIONS, 'readOnly', 'onUnsaved', 'join'];
const NO_OPTIONS: ScopeOptions = {};

/** Opens one database's scopes, and finds the EntityManager that the calling code should use. */
export class Scopes {
  readonly root: EntityManager;
  readonly #reporter: Reporter;
  readonly #ambient: Ambient;
  /** The EntityManagers of contexts, ours or not, in which a transaction has committed. */
  readonly #overtaken = new WeakSet<EntityManager>();

  constructor(root: EntityManager, reporter: Reporter) {
    this.root = root;
    this.#reporter = reporter;
    this.#ambient = new Ambient(root);
  }

  current(): Scope | undefined {
    return this.#ambient.scope;
  }

  /** The ambient EntityManager, whoever made it. */
  ambient(): EntityManager | undefined {
    const em = this.root.getContext(false);
    // Another ORM with the same contextName may be ambient.
    return em === this.root || em.config !== this.root.config ? undefined : em;
  }

  /** The same, but a scope that has not used its EntityManager yet is not made to fork one. */
  ambientIfUsed(): EntityManager | undefined {
    return this.#ambient.isUnforked ? undefined : this.ambient();
  }

  /** A transaction has its own identity map, so after its commit those of the contexts around it may be behind. */
  markOvertaken(): void {
    for (let scope = this.current(); scope; scope = scope.parent) {
      if (scope.emIfUsed) this.#overtaken.add(scope.emIfUsed);
    }
    const em = this.ambientIfUsed();
    if (em) this.#overtaken.add(em);
  }

  isOvertaken(em: EntityManager): boolean {
    return this.#overtaken.has(em);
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
    const current = this.current();
    const ambient = this.ambientIfUsed();
    // The context of a request that has ended can linger on a kept-alive socket, and is not the next one's.
    const lingers = options.join && current?.ended;
    const parent = lingers ? undefined : current;
    const outer = lingers && current.emIfUsed === ambient ? undefined : ambient;
    const readOnly = options.readOnly === true || parent?.readOnly === true;
    if (options.join && FORK_OPTIONS.every((name) => options[name] === undefined)) {
      const joined = lingers ? outer : this.ambient();
      if (joined) return new Scope(joined, readOnly, parent);
    }

    // Filter parameters and the session carry over, since dropping a tenant would widen what is seen.
    const source = outer ?? this.root;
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
    return this.#ambient.enter(scope, work);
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
    const unsaved = scope.ended || onUnsaved === 'discard' ? [] : lostBy(scope);
    scope.end();
    if (unsaved.length === 0) return;
    const what = listChanges(unsaved);
    const message = `A scope ended with unsaved changes: ${what}. A scope never commits by itself: use db.transaction(), or flush.`;
    if (onUnsaved === 'throw') throw new LeaseholdError('UNSAVED_CHANGES', message);
    this.#reporter.warn('UNSAVED_CHANGES', message, what);
  }
}

function lostBy({ emIfUsed: em, borrowed, parent, begun }: Scope): string[] {
  // An enclosing scope or transaction can still save what a scope that joined it leaves.
  if (!em || (borrowed && (parent?.emIfUsed === em || em.isInTransaction()))) return [];
  return [...(begun?.isOpen() ? ['an em.begin() with no commit'] : []), ...unsavedChanges(em).values()];
}

export function checkSharedOptions(options: Pick<ScopeOptions, 'readOnly'>, known: readonly string[]): void {
  refuseUnknownOptions(options, known);
  // A truthy value that is not `true` would leave the scope writable without a word.
  if (![undefined, true, false].includes(options.readOnly)) throw invalidOption('readOnly', 'true or false');
}

function checkOptions(options: ScopeOptions): void {
  checkSharedOptions(options, SCOPE_OPTIONS);
  if (![undefined, 'throw', 'warn', 'discard'].includes(options.onUnsaved)) {
    throw invalidOption('onUnsaved', "'throw', 'warn' or 'discard'");
  }
}

function fork(source: EntityManager, { schema, session, flushMode, signal }: ScopeOptions): EntityManager {
  // A fork made under `ignoreNestedTransactions` would otherwise never begin a transaction of its own.
  const disableTransactions = source.config.get('disableTransactions') ?? false;
  // Detached, because a fork that follows the context sets its flush mode on whichever one is ambient.
  const em = detached(() =>
    source.fork({
      useContext: true,
      disableContextResolution: true,
      schema,
      session,
      flushMode,
      disableTransactions,
    }),
  );
  // Work that was sent to the background must outlive the request that sent it.
  (em as unknown as { signal: unknown }).signal = signal;
  if (flushMode === undefined) autoFlushOnlyInTransactions(em);
  return em;
}
