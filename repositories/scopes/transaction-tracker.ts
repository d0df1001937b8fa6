import type { EntityManager } from '@mikro-orm/postgresql';
import type { CacheEngine } from '../../cache/engine.ts';
import { driverCodeOf, LeaseholdError, messageOf } from '../../cache/errors.ts';
import { getOrCreate } from '../../cache/support/maps.ts';
import { type BeginOptions, runFinalSql } from '../orm/connection-tap.ts';
import type { TransactionHandle } from '../orm/types.ts';
import { scopeEnded } from './guards.ts';
import type { Scopes } from './scopes.ts';

/** What we know of one transaction or savepoint, whoever began it. */
export class TransactionState {
  /** The transaction that this savepoint belongs to. */
  parent: TransactionState | undefined;
  isolationLevel: string | undefined;
  ended = false;
  committed = false;
  /** False while it is certain that nothing was written. */
  mayHaveWritten = true;
  /** Leasehold reports this transaction's outcome, or has work waiting on it, so the outcome must be true. */
  mustVerify = false;
  changesPermissions = false;
  hasOpenSavepoint = false;
  /** The failure of a joined inner transaction, which nothing may turn into a commit. */
  doom: { readonly cause: unknown } | undefined;
  firstSqlError: unknown;
  readonly afterCommit: (() => unknown)[] = [];

  get isOver(): boolean {
    return this.ended || (this.parent?.isOver ?? false);
  }
}

export interface OpenTransaction {
  readonly em: EntityManager;
  readonly ctx: TransactionHandle;
  readonly state: TransactionState;
}

const IN_FAILED_TRANSACTION = '25P02';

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
    const ctx = await proceed(options);
    const state = this.stateOf(ctx);
    state.parent = options.ctx && this.stateOf(options.ctx);
    state.isolationLevel = state.parent ? state.parent.isolationLevel : options.isolationLevel;
    state.mayHaveWritten = !options.readOnly;
    if (!state.parent) {
      this.#counted.add(ctx);
      this.openCount++;
    }
    return ctx;
  }

  async commit(ctx: TransactionHandle, proceed: () => Promise<void>): Promise<void> {
    const state = this.stateOf(ctx);
    if (state.mustVerify) await assertCanCommit(ctx, state);
    if (ctx.savepointName !== undefined) {
      await proceed();
      state.ended = state.committed = true;
      if (state.parent) handUp(state, state.parent);
      return;
    }
    try {
      await proceed();
    } finally {
      // An event handler can throw after the commit, and a COMMIT whose reply was lost may have happened.
      state.committed = ctx.isCommitted;
      if (state.committed) this.#end(ctx);
      if (state.mayHaveWritten) await this.followOwnWrite(state.changesPermissions);
      if (state.committed) await this.#runAfterCommit(state);
    }
  }

  async rollback(ctx: TransactionHandle, proceed: () => Promise<void>): Promise<void> {
    try {
      await proceed();
    } finally {
      this.#end(ctx);
    }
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

  #end(ctx: TransactionHandle): void {
    this.stateOf(ctx).ended = true;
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

function handUp(savepoint: TransactionState, parent: TransactionState): void {
  parent.afterCommit.push(...savepoint.afterCommit);
  parent.mustVerify ||= savepoint.mustVerify;
  parent.changesPermissions ||= savepoint.changesPermissions;
}

/** After an SQL error Postgres answers COMMIT by rolling back, and the driver reports success. */
export async function assertCanCommit(ctx: TransactionHandle, state: TransactionState): Promise<void> {
  if (state.doom) throw rolledBack('a transaction that joined it failed', state.doom.cause);
  try {
    await runFinalSql(ctx, 'select');
  } catch (error) {
    if (driverCodeOf(error) !== IN_FAILED_TRANSACTION) throw error;
    throw rolledBack('an SQL error inside it was caught and ignored', state.firstSqlError ?? error);
  }
}

function rolledBack(reason: string, cause: unknown): LeaseholdError {
  return new LeaseholdError(
    'ROLLED_BACK',
    `The transaction was rolled back, because ${reason}. To go on after a failure, ` +
      "run that step in db.transaction(fn, { nested: 'savepoint' }).",
    { cause },
  );
}
