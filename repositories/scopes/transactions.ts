import { createHash } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { type IsolationLevel, TransactionEventBroadcaster } from '@mikro-orm/core';
import type { EntityManager } from '@mikro-orm/postgresql';
import { driverCodeOf, LeaseholdError, messageOf } from '../../cache/errors.ts';
import type { Reporter } from '../../cache/reporter.ts';
import { invalidOption, refuseUnknownOptions } from '../../cache/settings.ts';
import { ignore } from '../../cache/support/deferred.ts';
import { backoffMs } from '../../cache/support/time.ts';
import type { TransactionHandle } from '../orm/types.ts';
import { scopeEnded } from './guards.ts';
import { Scope } from './scope.ts';
import { FORK_OPTIONS, type ScopeOptions, type Scopes } from './scopes.ts';
import {
  assertCanCommit,
  type OpenTransaction,
  type TransactionState,
  type TransactionTracker,
} from './transaction-tracker.ts';
import { listChanges, unsavedChanges } from './unsaved-changes.ts';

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
  /** Scopes that were opened for a transaction, to tell work that has outlived one. */
  readonly #transactional = new WeakSet<Scope>();

  constructor(scopes: Scopes, tracker: TransactionTracker, reporter: Reporter) {
    this.#scopes = scopes;
    this.#tracker = tracker;
    this.#reporter = reporter;
  }

  async run<T>(work: Work<T>, options: TransactionOptions = {}): Promise<T> {
    checkOptions(options);
    const outer = options.nested === 'independent' ? undefined : this.current();
    if (outer) {
      assertCanNest(outer.state, options);
      return options.nested === 'savepoint'
        ? this.#inSavepoint(outer, work, options)
        : this.#join(outer, work, options);
    }
    for (let attempt = 0; ; attempt++) {
      try {
        return await this.#attempt(work, options);
      } catch (error) {
        if (attempt >= (options.retries ?? 0) || !isRetryable(error)) throw error;
        await sleep(backoffMs(attempt, 5, 500));
      }
    }
  }

  /** The caller's transaction. Work that has outlived it must not carry on as if it had never been in one. */
  current(): OpenTransaction | undefined {
    const scope = this.#scopes.current();
    if (scope?.ended && this.#transactional.has(scope)) throw scopeEnded('transaction');
    return this.#tracker.current();
  }

  afterCommit(callback: Work<unknown>): void {
    const { state } = this.#require('db.afterCommit()');
    const scopes = this.#scopes;
    state.mustVerify = true;
    state.afterCommit.push(async () => {
      const scope = scopes.open();
      await scopes.use(scope, async () => {
        await callback({ em: scope.em });
        scopes.close(scope);
      });
    });
  }

  async lock(key: string): Promise<void> {
    if (typeof key !== 'string' || key === '')
      throw new LeaseholdError('INVALID_ARGUMENT', 'A lock key must be a non-empty string.');
    const { em, state } = this.#require('db.lock()');
    if (state.isolationLevel === 'repeatable read') {
      throw misuse(
        "Under 'repeatable read' the second holder of a lock would not see what the first wrote. Use 'read committed' or 'serializable'.",
      );
    }
    const number = createHash('sha256').update(key).digest().readBigInt64BE();
    await em.execute('select pg_advisory_xact_lock(?::int8)', [number.toString()]);
  }

  #require(call: string): OpenTransaction {
    const transaction = this.current();
    if (!transaction) throw misuse(`${call} needs a transaction. Call it inside db.transaction().`);
    return transaction;
  }

  async #join<T>({ em, state }: OpenTransaction, work: Work<T>, options: TransactionOptions): Promise<T> {
    state.mustVerify = true;
    try {
      if (options.lock !== undefined) await this.lock(options.lock);
      if (options.readOnly)
        return await this.#scopes.use(new Scope(em, true, this.#scopes.current()), () => work({ em }));
      const result = await work({ em });
      if (!this.#scopes.current()?.readOnly) await em.flush();
      return result;
    } catch (cause) {
      state.doom ??= { cause };
      throw cause;
    }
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
      return await this.#attempt(work, options, ctx);
    } finally {
      state.hasOpenSavepoint = false;
    }
  }

  #attempt<T>(work: Work<T>, options: TransactionOptions, outerCtx?: TransactionHandle): Promise<T> {
    const { schema, session, signal, flushMode, readOnly, lock } = options;
    const assertNoStrayEdits = watchForStrayEdits(
      options.nested === 'independent' ? undefined : this.#scopes.ambientIfUsed(),
    );
    const scope = this.#scopes.open({ schema, session, signal, flushMode, readOnly });
    const { em } = scope;
    this.#transactional.add(scope);

    return this.#scopes.use(scope, async () => {
      await em.begin({ ctx: outerCtx, isolationLevel: options.isolationLevel as IsolationLevel | undefined });
      const ctx = em.getTransactionContext<TransactionHandle>()!;
      const state = this.#tracker.stateOf(ctx);
      state.mustVerify = true;
      let result!: T;
      try {
        if (lock !== undefined) await this.lock(lock);
        result = await work({ em });
        await finishWork(scope, ctx, state);
        assertNoStrayEdits();
        await em.getConnection('write').commit(ctx as never, new TransactionEventBroadcaster(em));
      } catch (error) {
        if (!state.committed) {
          await em.rollback().catch(ignore);
          throw error;
        }
        this.#reporter.warn(
          'AFTER_COMMIT_FAILED',
          `The commit stands, but an event handler threw: ${messageOf(error)}`,
        );
      } finally {
        em.resetTransactionContext();
      }
      for (let outer = scope.parent; outer; outer = outer.parent) outer.overtaken = true;
      return result;
    });
  }
}

async function finishWork(
  { em, readOnly }: Scope,
  ctx: TransactionHandle,
  state: TransactionState,
): Promise<void> {
  // A flush in a failed transaction would hide the real cause behind a vaguer error.
  if (state.doom || state.firstSqlError !== undefined) await assertCanCommit(ctx, state);
  if (!readOnly) return em.flush();
  const unsaved = unsavedChanges(em);
  if (unsaved.size > 0) {
    throw new LeaseholdError(
      'READ_ONLY',
      `A read-only transaction cannot save ${listChanges(unsaved.values())}. Drop readOnly, or the edit.`,
    );
  }
}

/** A transaction has its own identity map, so it would report success without saving an entity loaded outside it. */
function watchForStrayEdits(outer: EntityManager | undefined): () => void {
  if (!outer) return ignore;
  const before = unsavedChanges(outer);
  return () => {
    const stray = [...unsavedChanges(outer)].filter(([entity, what]) => before.get(entity) !== what);
    if (stray.length === 0) return;
    throw new LeaseholdError(
      'UNSAVED_CHANGES',
      `The transaction was rolled back: it edited ${listChanges(stray.map(([, what]) => what))}, loaded outside it. ` +
        'Load the entity inside the transaction, or pass it to repository.save().',
    );
  };
}

function checkOptions(options: TransactionOptions): void {
  refuseUnknownOptions(options, TRANSACTION_OPTIONS);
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

function misuse(message: string): LeaseholdError {
  return new LeaseholdError('TRANSACTION_MISUSE', message);
}
