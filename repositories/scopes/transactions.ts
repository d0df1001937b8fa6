import { createHash } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { type IsolationLevel, TransactionEventBroadcaster } from '@mikro-orm/core';
import type { EntityManager } from '@mikro-orm/postgresql';
import { driverCodeOf, LeaseholdError, messageOf } from '../../cache/errors.ts';
import type { Reporter } from '../../cache/reporter.ts';
import { invalidOption } from '../../cache/settings.ts';
import { ignore } from '../../cache/support/deferred.ts';
import { backoffMs } from '../../cache/support/time.ts';
import type { TransactionHandle } from '../orm/types.ts';
import { Scope } from './scope.ts';
import { checkSharedOptions, FORK_OPTIONS, type ScopeOptions, type Scopes } from './scopes.ts';
import { misuse, type TransactionState } from './transaction-state.ts';
import type { OpenTransaction, TransactionTracker } from './transaction-tracker.ts';
import { listChanges, unsavedChanges, watchEdits } from './unsaved-changes.ts';

export interface TransactionOptions extends Omit<ScopeOptions, 'onUnsaved' | 'join'> {
  isolationLevel?: 'read committed' | 'repeatable read' | 'serializable' | IsolationLevel;
  /** How often to run `fn` again after a serialization failure or a deadlock. Default 0. */
  retries?: number;
  /** What to do inside another transaction. Default `'join'`. */
  nested?: 'join' | 'savepoint' | 'independent';
  /** Takes this advisory lock before `fn` runs, as `db.lock()` does. */
  lock?: string;
}

type Work<T> = (context: { em: EntityManager }) => T | Promise<T>;

const TRANSACTION_OPTIONS = [...FORK_OPTIONS, 'readOnly', 'isolationLevel', 'retries', 'nested', 'lock'];
const ISOLATION_LEVELS = [undefined, 'read committed', 'repeatable read', 'serializable'];
const RETRYABLE = ['40001', '40P01'];

/** `db.transaction` and what can be done inside one. */
export class Transactions {
  readonly #scopes: Scopes;
  readonly #tracker: TransactionTracker;
  readonly #reporter: Reporter;

  constructor(scopes: Scopes, tracker: TransactionTracker, reporter: Reporter) {
    this.#scopes = scopes;
    this.#tracker = tracker;
    this.#reporter = reporter;
  }

  async run<T>(work: Work<T>, options: TransactionOptions = {}): Promise<T> {
    checkOptions(options);
    this.#tracker.assertFollowing();
    const outer = options.nested === 'independent' ? undefined : this.current();
    if (outer) {
      assertCanNest(outer.state, options);
      return options.nested === 'savepoint'
        ? this.#inSavepoint(outer, work, options)
        : this.#join(outer, work, options);
    }
    const attemptOnce = this.#prepare(work, options);
    for (let attempt = 0; ; attempt++) {
      try {
        return await attemptOnce();
      } catch (error) {
        if (attempt >= (options.retries ?? 0) || !isRetryable(error)) throw error;
        await sleep(backoffMs(attempt, 5, 500));
      }
    }
  }

  /** The caller's transaction. Work that has outlived it must not carry on as if it had never been in one. */
  current(): OpenTransaction | undefined {
    return this.#tracker.current();
  }

  afterCommit(callback: Work<unknown>): void {
    const { state } = this.#require('db.afterCommit()');
    if (typeof callback !== 'function')
      throw new LeaseholdError('INVALID_ARGUMENT', 'db.afterCommit() takes a function.');
    const scopes = this.#scopes;
    // Opened now, so that it has the caller's filter parameters and rights, and not those of whoever commits.
    const scope = scopes.open();
    state.mustVerify = true;
    state.afterCommit.push(() =>
      scopes.use(scope, async () => {
        await callback({ em: scope.em });
        scopes.close(scope);
      }),
    );
  }

  async lock(key: string): Promise<void> {
    if (typeof key !== 'string' || key === '')
      throw new LeaseholdError('INVALID_ARGUMENT', 'A lock key must be a non-empty string.');
    const { em } = this.#require('db.lock()');
    const number = createHash('sha256').update(key).digest().readBigInt64BE();
    // Postgres is asked for the level, which may be the default of the database or the role.
    const locked = await em.execute(
      "select pg_advisory_xact_lock(?::int8) where current_setting('transaction_isolation') <> 'repeatable read'",
      [number.toString()],
    );
    if (locked.length > 0) return;
    throw misuse(
      "Under 'repeatable read' the second holder of a lock would not see what the first wrote. Use 'read committed' or 'serializable'.",
    );
  }

  #require(call: string): OpenTransaction {
    const transaction = this.current();
    if (!transaction) throw misuse(`${call} needs a transaction. Call it inside db.transaction().`);
    return transaction;
  }

  async #join<T>({ em, state }: OpenTransaction, work: Work<T>, options: TransactionOptions): Promise<T> {
    state.mustVerify = true;
    state.openJoins++;
    try {
      if (options.lock !== undefined) await this.lock(options.lock);
      if (options.readOnly) return await this.#joinReadOnly(em, work);
      const result = await work({ em });
      if (!this.#scopes.current()?.readOnly) await em.flush();
      return result;
    } catch (cause) {
      state.doom ??= { cause };
      throw cause;
    } finally {
      state.openJoins--;
    }
  }

  /** It shares the outer identity map, whose flush would save an edit made here. */
  async #joinReadOnly<T>(em: EntityManager, work: Work<T>): Promise<T> {
    const editsSince = watchEdits(em);
    const result = await this.#scopes.use(new Scope(em, true, this.#scopes.current()), () => work({ em }));
    assertNoEdits(editsSince());
    return result;
  }

  async #inSavepoint<T>(
    { em, ctx, state }: OpenTransaction,
    work: Work<T>,
    options: TransactionOptions,
  ): Promise<T> {
    if (state.hasOpenSavepoint)
      throw misuse('Savepoints share one connection and cannot overlap. Await each before the next.');
    state.hasOpenSavepoint = true;
    try {
      if (!this.#scopes.current()?.readOnly) await em.flush();
      return await this.#prepare(work, options, ctx)();
    } finally {
      state.hasOpenSavepoint = false;
    }
  }

  /** Returns one attempt. What it compares with is taken once, or a second attempt would excuse the first one's edits. */
  #prepare<T>(work: Work<T>, options: TransactionOptions, outerCtx?: TransactionHandle): () => Promise<T> {
    const scopes = this.#scopes;
    const outer = options.nested === 'independent' ? undefined : scopes.ambientIfUsed();
    const strayEdits = watchEdits(outer);
    const { schema, session, flushMode, readOnly } = options;
    const signal = options.signal ?? (outer as { signal?: AbortSignal } | undefined)?.signal;
    return async () => {
      const scope = scopes.open({ schema, session, signal, flushMode, readOnly });
      const result = await scopes.use(scope, () => this.#attempt(scope, work, options, strayEdits, outerCtx));
      scopes.markOvertaken();
      return result;
    };
  }

  async #attempt<T>(
    scope: Scope,
    work: Work<T>,
    { isolationLevel, lock }: TransactionOptions,
    strayEdits: () => string[],
    outerCtx: TransactionHandle | undefined,
  ): Promise<T> {
    const { em } = scope;
    await em.begin({ ctx: outerCtx, isolationLevel: isolationLevel as IsolationLevel | undefined });
    // The EntityManager keeps it after the end, so that work which outlives it is refused and not autocommitted.
    const ctx = em.getTransactionContext<TransactionHandle>();
    if (!ctx)
      throw misuse("db.transaction() cannot work while MikroORM's disableTransactions is set. Unset it.");
    const connection = em.getConnection('write');
    const events = new TransactionEventBroadcaster(em);
    const state = this.#tracker.stateOf(ctx);
    state.mustVerify = true;
    let result: T;
    try {
      if (lock !== undefined) await this.lock(lock);
      result = await work({ em });
      await finishWork(scope, ctx, state);
      assertNoStrayEdits(strayEdits());
      this.#tracker.assertFollowing();
    } catch (error) {
      if (!state.ended) await connection.rollback(ctx as never, events).catch(ignore);
      throw error;
    }
    try {
      await connection.commit(ctx as never, events);
    } catch (error) {
      if (!state.committed) {
        await connection.rollback(ctx as never, events).catch(ignore);
        throw error;
      }
      this.#reporter.warn(
        'AFTER_COMMIT_FAILED',
        `The commit stands, but an event handler threw: ${messageOf(error)}`,
        messageOf(error),
      );
    }
    return result;
  }
}

async function finishWork(
  { em, readOnly }: Scope,
  ctx: TransactionHandle,
  state: TransactionState,
): Promise<void> {
  if (state.ended || em.getTransactionContext() !== ctx) {
    throw misuse(
      'db.transaction() begins and ends its own transaction. Do not call em.begin(), em.commit() or em.rollback() in it.',
    );
  }
  // A flush in a failed transaction would hide the real cause behind a vaguer error.
  if (state.doom || state.firstSqlError !== undefined) await state.assertCanCommit(ctx);
  if (readOnly) assertNoEdits([...unsavedChanges(em).values()]);
  else await em.flush();
}

function assertNoEdits(edits: readonly string[]): void {
  if (edits.length === 0) return;
  throw new LeaseholdError(
    'READ_ONLY',
    `A read-only transaction cannot save ${listChanges(edits)}. Drop readOnly, or the edit.`,
  );
}

/** A transaction has its own identity map, so it would report success without saving an entity loaded outside it. */
function assertNoStrayEdits(edits: readonly string[]): void {
  if (edits.length === 0) return;
  throw new LeaseholdError(
    'UNSAVED_CHANGES',
    `The transaction was rolled back: it edited ${listChanges(edits)}, loaded outside it. ` +
      'Load the entity inside the transaction, or pass it to repository.save().',
  );
}

function checkOptions(options: TransactionOptions): void {
  checkSharedOptions(options, TRANSACTION_OPTIONS);
  const { isolationLevel, retries = 0, nested = 'join' } = options;
  if (!ISOLATION_LEVELS.includes(isolationLevel)) {
    throw invalidOption('isolationLevel', "'read committed', 'repeatable read' or 'serializable'");
  }
  if (!Number.isInteger(retries) || retries < 0) throw invalidOption('retries', 'a whole number, 0 or more');
  if (!['join', 'savepoint', 'independent'].includes(nested))
    throw invalidOption('nested', "'join', 'savepoint' or 'independent'");
}

function assertCanNest(outer: TransactionState, options: TransactionOptions): void {
  const { isolationLevel } = options;
  const outerLevel = outer.isolationLevel ?? 'read committed';
  const remedy = "Set it on the outer transaction, or pass nested: 'independent'.";
  if (ISOLATION_LEVELS.indexOf(isolationLevel) > ISOLATION_LEVELS.indexOf(outerLevel)) {
    throw misuse(`A transaction cannot be '${isolationLevel}' inside one that is '${outerLevel}'. ${remedy}`);
  }
  if (options.session || (options.schema !== undefined && options.nested !== 'savepoint')) {
    throw misuse(`A nested transaction cannot have another session or schema. ${remedy}`);
  }
}

function isRetryable(error: unknown): boolean {
  if (RETRYABLE.includes(driverCodeOf(error))) return true;
  return error instanceof LeaseholdError && isRetryable(error.cause);
}
