import { AsyncLocalStorage } from 'node:async_hooks';
import { driverCodeOf } from '../../cache/errors.ts';
import { ignore } from '../../cache/support/deferred.ts';
import type { Execution, Proceed, StatementHandlers } from '../orm/connection-tap.ts';
import { runUnlogged } from '../orm/final-sql.ts';
import { isInsideLoad } from '../orm/pool-guard.ts';
import { readOnlyError, scopeEnded } from '../orm/refusals.ts';
import type { OrmConnection, TransactionHandle } from '../orm/types.ts';
import { statementKind } from '../sql/statement-kind.ts';
import { tablesRead } from '../sql/tables-read.ts';
import type { AllReads } from './all-reads.ts';
import { cachedReadOn } from './cached-read.ts';

/** What the router must know of the transaction that a statement names. */
interface Transaction {
  readonly acceptsStatements: boolean;
  readonly isWritable: boolean;
  readonly flush: { readonly hasSession: boolean } | undefined;
  readonly outermost: { mayHaveWritten: boolean; openStreams: number };
  track<T>(statement: Promise<T>): Promise<T>;
}

export interface RouterOptions {
  readonly primary: OrmConnection;
  /** Set with `reads: 'all'`. */
  readonly allReads: AllReads | undefined;
  isReadOnly(): boolean;
  transactionOf(ctx: TransactionHandle): Transaction;
  /** Makes every later read see what has just been committed. */
  followOwnWrite(): Promise<void>;
}

const READ_ONLY_SQL_TRANSACTION = '25006';
const CHANGE_NO_ROW = new Set(['SET', 'RESET', 'ROLLBACK', 'DISCARD', 'DEALLOCATE', 'LISTEN', 'UNLISTEN']);

/** What a write or a commit turned out to need. Its sender follows it up, once its connection is back in the pool. */
export interface Receipt {
  /** True only where Postgres has shown that nothing is left to catch up with. */
  isApplied?: boolean;
}

const receipts = new AsyncLocalStorage<Receipt>();

export function followedBySender<T>(receipt: Receipt, send: () => T): T {
  return receipts.run(receipt, send);
}

/** Decides what becomes of each statement of the ORM: served from the cache, refused, or run and followed. */
export class StatementRouter implements StatementHandlers {
  readonly #options: RouterOptions;

  constructor(options: RouterOptions) {
    this.#options = options;
  }

  async execute(execution: Execution, proceed: Proceed): Promise<unknown> {
    const { primary, allReads } = this.#options;
    const { ctx, asRows, sql } = execution;
    const { mayWrite, needsProof, transaction } = this.#admit(execution);
    if (transaction) {
      if (allReads && asRows && !mayWrite && cachedReadOn(primary, allReads) && !isInsideLoad())
        allReads.noteSkipped(sql, 'transaction');
      const statement = transaction.track(needsProof ? inReadOnlySavepoint(ctx!, proceed) : proceed(ctx));
      return this.#options.isReadOnly() ? statement.catch(explainRefusal) : statement;
    }
    const read = !ctx && !mayWrite && asRows && cachedReadOn(primary, needsProof ? undefined : allReads);
    const rows = read && (await read.serveStatement(asRows));
    if (rows) return asRows!.onlyFirst ? rows[0] : rows;
    if (needsProof) return primary.transactional(proceed, { readOnly: true }).catch(explainRefusal);
    return mayWrite ? this.#follow(() => proceed(undefined)) : proceed(undefined);
  }

  async *stream(execution: Execution, proceed: Proceed<AsyncIterable<unknown>>): AsyncIterable<unknown> {
    const { primary, isReadOnly, followOwnWrite } = this.#options;
    const { mayWrite, needsProof, transaction } = this.#admit(execution);
    const wasReadOnly = isReadOnly();
    const own = needsProof && !transaction ? await primary.begin({ readOnly: true }) : undefined;
    const leaveSavepoint =
      needsProof && transaction ? await enterReadOnlySavepoint(execution.ctx!) : undefined;
    if (transaction) transaction.outermost.openStreams++;
    try {
      yield* proceed(transaction ? execution.ctx : own);
    } catch (error) {
      // The commit must know of an SQL error, even one that the reader of the stream swallows.
      await transaction?.track(Promise.reject(error)).catch(ignore);
      throw wasReadOnly ? asRefusal(error) : error;
    } finally {
      if (transaction) transaction.outermost.openStreams--;
      await leaveSavepoint?.();
      if (own) await primary.rollback(own).catch(ignore);
      else if (mayWrite && !transaction) await followOwnWrite();
    }
  }

  async executeDump(proceed: () => Promise<void>): Promise<void> {
    if (this.#options.isReadOnly()) throw readOnlyError();
    return this.#follow(proceed);
  }

  callRoutine(ctx: TransactionHandle | undefined, proceed: () => Promise<unknown>): Promise<unknown> {
    if (!ctx) return this.#follow(proceed);
    this.#options.transactionOf(ctx).outermost.mayHaveWritten = true;
    return proceed();
  }

  /** For a statement that reached the pool by any way at all, and has committed or left no transaction open. */
  afterStatement(sql: string, command: string, isApplied: boolean): Promise<void> | undefined {
    if (CHANGE_NO_ROW.has(command)) return undefined;
    const receipt = receipts.getStore();
    if (receipt) receipt.isApplied = isApplied && receipt.isApplied !== false;
    return receipt || isApplied || statementKind(sql) === 'read' ? undefined : this.#options.followOwnWrite();
  }

  /** Refuses what may not run. `needsProof` means that it may write by a function or a CTE, which only Postgres can tell. */
  #admit({ sql, ctx }: Execution): { mayWrite: boolean; needsProof: boolean; transaction?: Transaction } {
    const kind = statementKind(sql);
    const isReadOnly = this.#options.isReadOnly();
    if (kind === 'write' && isReadOnly) throw readOnlyError();
    let transaction = ctx && this.#options.transactionOf(ctx);
    if (transaction && !transaction.acceptsStatements) {
      // A read that ran beside a flush never asked for its transaction, and can finish without it.
      if (kind !== 'read' || transaction.flush?.hasSession !== false) throw scopeEnded('transaction');
      transaction = undefined;
    }
    if (transaction && kind !== 'read') transaction.outermost.mayHaveWritten = true;
    const needsProof = isReadOnly && transaction?.isWritable !== false && !tablesRead(sql);
    return { mayWrite: kind !== 'read', needsProof, transaction };
  }

  /** A write whose reply was lost may have happened. */
  async #follow<T>(write: () => Promise<T>): Promise<T> {
    const receipt: Receipt = {};
    try {
      return await followedBySender(receipt, write);
    } catch (error) {
      receipt.isApplied = false;
      throw error;
    } finally {
      if (!receipt.isApplied) await this.#options.followOwnWrite();
    }
  }
}

/** For a read-only scope inside a transaction that can write. Leaving the savepoint restores the right to. */
async function enterReadOnlySavepoint(ctx: TransactionHandle): Promise<() => Promise<unknown>> {
  await runUnlogged(ctx, 'savepoint leasehold_read_only; set transaction read only');
  return () =>
    runUnlogged(ctx, 'release savepoint leasehold_read_only').catch(() =>
      runUnlogged(
        ctx,
        'rollback to savepoint leasehold_read_only; release savepoint leasehold_read_only',
      ).catch(ignore),
    );
}

async function inReadOnlySavepoint(ctx: TransactionHandle, proceed: Proceed): Promise<unknown> {
  const leave = await enterReadOnlySavepoint(ctx);
  return proceed(ctx).finally(leave);
}

function asRefusal(error: unknown): unknown {
  return driverCodeOf(error) === READ_ONLY_SQL_TRANSACTION ? readOnlyError('scope', error) : error;
}

function explainRefusal(error: unknown): never {
  throw asRefusal(error);
}
