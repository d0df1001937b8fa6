import type { EntityManager } from '@mikro-orm/postgresql';
import type { CacheEngine } from '../../cache/engine.ts';
import { closedError, messageOf } from '../../cache/errors.ts';
import { ignore } from '../../cache/support/deferred.ts';
import { getOrCreate } from '../../cache/support/maps.ts';
import type { BeginOptions, Ending } from '../orm/connection-tap.ts';
import { abandonable, isInsideLoad } from '../orm/pool-guard.ts';
import type { TransactionHandle } from '../orm/types.ts';
import { scopeEnded } from './guards.ts';
import type { Scopes } from './scopes.ts';
import { TransactionState } from './transaction-state.ts';

export interface OpenTransaction {
  readonly em: EntityManager;
  readonly ctx: TransactionHandle;
  readonly state: TransactionState;
}

/** Follows every transaction of the ORM from begin to end. */
export class TransactionTracker {
  /** Zero means that no caller can be inside a transaction, which spares a permission check the look. */
  openCount: number;
  readonly #engine: CacheEngine;
  readonly #scopes: Scopes;
  readonly #states = new WeakMap<TransactionHandle, TransactionState>();
  readonly #counted = new WeakSet<TransactionHandle>();

  /** If the ORM was busy before we could watch it, a transaction may be open whose end we cannot count. */
  constructor(engine: CacheEngine, scopes: Scopes, wasBusy: boolean) {
    this.#engine = engine;
    this.#scopes = scopes;
    this.openCount = wasBusy ? 1 : 0;
  }

  /** After `close()` nothing would verify a commit, or run what waits for it. */
  assertFollowing(): void {
    if (this.#engine.closed) throw closedError();
  }

  stateOf(ctx: TransactionHandle): TransactionState {
    return getOrCreate(this.#states, ctx, () => new TransactionState());
  }

  /** The caller's transaction, if it is still open. */
  find(): OpenTransaction | undefined {
    const found = this.#of(this.#scopes.ambientIfUsed());
    return found?.state.isOver ? undefined : found;
  }

  /** The same, but work that has outlived its transaction is an error. */
  current(em: EntityManager | undefined = this.#scopes.ambientIfUsed()): OpenTransaction | undefined {
    const found = this.#of(em);
    if (found?.state.isOver) throw scopeEnded('transaction');
    return found;
  }

  async begin(
    options: BeginOptions,
    proceed: (options: BeginOptions) => Promise<TransactionHandle>,
  ): Promise<TransactionHandle> {
    const parent = options.ctx && this.stateOf(options.ctx);
    if (parent && !parent.acceptsStatements) throw scopeEnded('transaction');
    // A load has its own way to cut the connection.
    const abandon = parent || isInsideLoad() ? undefined : new AbortController();
    const ctx = await (abandon ? abandonable(abandon.signal, () => proceed(options)) : proceed(options));
    const state = this.stateOf(ctx);
    state.parent = parent;
    state.abandon = abandon;
    state.isolationLevel = parent ? parent.isolationLevel : options.isolationLevel;
    state.isWritable = parent ? parent.isWritable : !options.readOnly;
    // MikroORM wraps each read that has a session context in a transaction, which needs no catch-up.
    state.mayHaveWritten = !options.readOnly && !(options.sessionContext && !options.eventBroadcaster);
    if (!parent) {
      this.#counted.add(ctx);
      this.openCount++;
      this.#noteOrigin(ctx, state, options);
    }
    return ctx;
  }

  async commit(ctx: TransactionHandle, { before, send, after }: Ending): Promise<void> {
    if ('isRolledBack' in ctx && ctx.isRolledBack) return;
    const state = this.stateOf(ctx);
    const { parent } = state;
    await before();
    await state.close();
    if (parent && !parent.acceptsStatements) throw scopeEnded('transaction');
    if (state.mustVerify || state.firstSqlError !== undefined) await state.assertCanCommit(ctx);
    if (parent) {
      if (!parent.acceptsStatements) throw scopeEnded('transaction');
      await parent.track(send());
      state.committed = true;
      state.handUp(parent);
      return after();
    }
    try {
      await send();
      state.committed = true;
      this.#uncount(ctx);
    } finally {
      // A COMMIT whose reply was lost may have happened.
      if (state.mayHaveWritten) await this.followOwnWrite(state.changesPermissions);
    }
    await after().finally(() => this.#runAfterCommit(state));
  }

  async rollback(ctx: TransactionHandle, { before, send, after }: Ending): Promise<void> {
    const state = this.stateOf(ctx);
    const { parent, abandon } = state;
    // On a silent socket the rollback would never return. Postgres also rolls back when the connection ends.
    const timer = abandon && setTimeout(() => abandon.abort(), this.#engine.timeoutMs);
    try {
      await before().finally(async () => {
        await state.close();
        // The connection of a transaction that has ended may be in another's hands by now.
        if (!parent) await send();
        else if (parent.acceptsStatements) await parent.track(send());
      });
    } finally {
      clearTimeout(timer);
      this.#uncount(ctx);
    }
    await after();
  }

  async followOwnWrite(holdReaders = false): Promise<void> {
    if (this.#engine.tables.size > 0) await this.#engine.freshness.followOwnCommit(holdReaders);
  }

  #of(ambient: EntityManager | undefined): OpenTransaction | undefined {
    // With allowGlobalContext, the root itself can be in a transaction. Asking it would fork an unused scope.
    const em = ambient ?? (this.#scopes.current() ? undefined : this.#scopes.root);
    const ctx = em?.getContext(false) === em ? em?.getTransactionContext<TransactionHandle>() : undefined;
    return em && ctx ? { em, ctx, state: this.stateOf(ctx) } : undefined;
  }

  /** Tells `em.begin()` and a flush from `em.transactional()`, by what each passes to the connection. */
  #noteOrigin(ctx: TransactionHandle, state: TransactionState, options: BeginOptions): void {
    const events = options.eventBroadcaster as unknown as { em: EntityManager; context?: object } | undefined;
    if (!events) return;
    const { em } = events;
    const scope = this.#scopes.current();
    if (!events.context && !('propagation' in options)) {
      state.flush = {
        hasSession: options.sessionContext !== undefined,
        // The flush would leave it only after our catch-up, and reads that run beside it would fail meanwhile.
        leave: () => void (em.getTransactionContext() === ctx && em.resetTransactionContext()),
      };
    } else if (events.context && scope?.emIfUsed === em && !scope.borrowed) {
      const connection = this.#scopes.root.getConnection('write');
      scope.begun = {
        isOpen: () => !state.ended,
        rollBack: () => void connection.rollback(ctx as never, options.eventBroadcaster).catch(ignore),
      };
    }
  }

  #uncount(ctx: TransactionHandle): void {
    if (this.#counted.delete(ctx)) this.openCount--;
  }

  async #runAfterCommit(state: TransactionState): Promise<void> {
    for (const callback of state.afterCommit.splice(0)) {
      try {
        await callback();
      } catch (error) {
        // Rejecting would tell the caller that a transaction failed which did commit.
        this.#engine.reporter.warn(
          'AFTER_COMMIT_FAILED',
          `The commit stands, but a callback threw: ${messageOf(error)}`,
          messageOf(error),
        );
      }
    }
  }
}
