import { driverCodeOf } from '../cache/errors.ts';
import { ignore } from '../cache/support/deferred.ts';
import { interceptedBy } from './cached/statement-cache.ts';
import { type Execution, type Proceed, runFinalSql, sqlOf, type TapHandlers } from './orm/connection-tap.ts';
import type { TransactionHandle } from './orm/types.ts';
import { readOnlyError, scopeEnded } from './scopes/guards.ts';
import type { Scopes } from './scopes/scopes.ts';
import type { TransactionTracker } from './scopes/transaction-tracker.ts';
import { statementKind } from './sql/statement-kind.ts';
import { tablesRead } from './sql/tables-read.ts';

const READ_ONLY_SQL_TRANSACTION = '25006';

/** Decides what becomes of each statement of the ORM: served from the cache, refused, or run and followed. */
export function routeStatements(scopes: Scopes, tracker: TransactionTracker): TapHandlers {
  const isReadOnly = (): boolean => scopes.current()?.readOnly === true;

  async function execute(execution: Execution, proceed: Proceed): Promise<unknown> {
    const { ctx } = execution;
    const sql = sqlOf(execution);
    const kind = statementKind(sql);
    if (kind === 'write' && isReadOnly()) throw readOnlyError();
    // It may write through a function or a CTE, and only Postgres can tell.
    const needsProof = (): boolean => isReadOnly() && !tablesRead(sql);

    if (ctx) {
      const state = tracker.stateOf(ctx);
      if (!state.acceptsStatements) {
        // A read that ran beside a flush never asked for its transaction, and can finish without it.
        if (kind === 'read' && state.flush?.hasSession === false) return proceed(undefined);
        throw scopeEnded('transaction');
      }
      if (kind !== 'read') state.mayHaveWritten = true;
      const statement = state.track(
        state.isWritable && needsProof() ? inReadOnlySavepoint(ctx, proceed) : proceed(ctx),
      );
      return isReadOnly() ? statement.catch(explainRefusal) : statement;
    }

    const returnsRows = kind === 'read' && execution.method !== 'run';
    const read =
      returnsRows && execution.query === sql && Array.isArray(execution.params) && interceptedBy(scopes);
    if (read) return read.serve(execution);
    if (needsProof()) {
      return scopes.root
        .getConnection('write')
        .transactional(proceed, { readOnly: true })
        .catch(explainRefusal);
    }
    if (kind === 'read') return proceed(undefined);
    try {
      return await proceed(undefined);
    } finally {
      await tracker.followOwnWrite();
    }
  }

  return {
    execute,
    begin: (options, proceed) =>
      tracker.begin(isReadOnly() ? { ...options, readOnly: true } : options, proceed),
    commit: (ctx, ending) => tracker.commit(ctx, ending),
    rollback: (ctx, ending) => tracker.rollback(ctx, ending),
  };
}

/** For a read-only scope inside a transaction that can write. Leaving the savepoint restores the right to. */
async function inReadOnlySavepoint(ctx: TransactionHandle, proceed: Proceed): Promise<unknown> {
  await runFinalSql(ctx, 'savepoint leasehold_read_only; set transaction read only');
  try {
    const result = await proceed(ctx);
    await runFinalSql(ctx, 'release savepoint leasehold_read_only');
    return result;
  } catch (error) {
    await runFinalSql(
      ctx,
      'rollback to savepoint leasehold_read_only; release savepoint leasehold_read_only',
    ).catch(ignore);
    throw error;
  }
}

function explainRefusal(error: unknown): never {
  throw driverCodeOf(error) === READ_ONLY_SQL_TRANSACTION ? readOnlyError('scope', error) : error;
}
