import { driverCodeOf, LeaseholdError } from '../../cache/errors.ts';
import { runFinalSql } from '../orm/connection-tap.ts';
import type { TransactionHandle } from '../orm/types.ts';

const IN_FAILED_TRANSACTION = '25P02';

/** What we know of one transaction or savepoint, whoever began it. */
export class TransactionState {
  /** The transaction that this savepoint belongs to. */
  parent: TransactionState | undefined;
  isolationLevel: string | undefined;
  /** Known to have begun without READ ONLY, so Postgres would not refuse a write. */
  isWritable = false;
  /** A flush began it for itself. Whatever else runs in that scope meanwhile lands in it by chance. */
  flush: { readonly hasSession: boolean; leave(): void } | undefined;
  /** Cuts the connection of an outermost transaction. */
  abandon: AbortController | undefined;
  /** Its commit or rollback has begun. */
  ended = false;
  committed = false;
  /** False while it is certain that nothing was written. */
  mayHaveWritten = true;
  /** Leasehold reports this transaction's outcome, or has work waiting on it, so the outcome must be true. */
  mustVerify = false;
  changesPermissions = false;
  hasOpenSavepoint = false;
  openJoins = 0;
  /** The failure of a joined inner transaction, which nothing may turn into a commit. */
  doom: { readonly cause: unknown } | undefined;
  firstSqlError: unknown;
  readonly afterCommit: (() => unknown)[] = [];
  readonly #running = new Set<Promise<unknown>>();

  get outermost(): TransactionState {
    return this.parent ? this.parent.outermost : this;
  }

  get isOver(): boolean {
    return this.ended || (this.parent?.isOver ?? false);
  }

  /** A released savepoint has become part of its transaction, and MikroORM lets its forks carry on there. */
  get acceptsStatements(): boolean {
    if (!this.parent) return !this.ended;
    return (!this.ended || this.committed) && this.parent.acceptsStatements;
  }

  /** Follows a statement, so that the transaction does not end before it and remembers its failure. */
  async track<T>(statement: Promise<T>): Promise<T> {
    const running = this.outermost.#running;
    running.add(statement);
    try {
      return await statement;
    } catch (error) {
      this.firstSqlError ??= error;
      throw error;
    } finally {
      running.delete(statement);
    }
  }

  /** A statement that got behind the ROLLBACK would be committed, so those under way go first and no more are taken. */
  async close(): Promise<void> {
    this.ended = true;
    this.flush?.leave();
    await Promise.allSettled(this.outermost.#running);
  }

  /** Passes what waits for the commit to the transaction around this savepoint. */
  handUp(parent: TransactionState): void {
    parent.afterCommit.push(...this.afterCommit);
    parent.mustVerify ||= this.mustVerify;
    parent.changesPermissions ||= this.changesPermissions;
  }

  /** After an SQL error Postgres answers COMMIT by rolling back, and the driver reports success. */
  async assertCanCommit(ctx: TransactionHandle): Promise<void> {
    if (this.doom) throw rolledBack('a transaction that joined it failed', this.doom.cause);
    if (this.openJoins > 0 || this.hasOpenSavepoint) {
      throw misuse(
        'The transaction was rolled back, because one nested in it was still running and would have been cut ' +
          'in half. Await the inner one, or send it to the background with db.scope().',
      );
    }
    try {
      await runFinalSql(ctx, 'select');
    } catch (error) {
      if (driverCodeOf(error) !== IN_FAILED_TRANSACTION) throw error;
      throw rolledBack('an SQL error inside it was caught and ignored', this.firstSqlError ?? error);
    }
  }
}

export function misuse(message: string): LeaseholdError {
  return new LeaseholdError('TRANSACTION_MISUSE', message);
}

function rolledBack(reason: string, cause: unknown): LeaseholdError {
  return new LeaseholdError(
    'ROLLED_BACK',
    `The transaction was rolled back, because ${reason}. To go on after a failure, ` +
      "run that step in db.transaction(fn, { nested: 'savepoint' }).",
    { cause },
  );
}
