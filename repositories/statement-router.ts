import { interceptedBy } from './cached/statement-cache.ts';
import { type Execution, sqlOf, type TapHandlers } from './orm/connection-tap.ts';
import type { TransactionHandle } from './orm/types.ts';
import { readOnlyError } from './scopes/guards.ts';
import type { Scopes } from './scopes/scopes.ts';
import type { TransactionTracker } from './scopes/transaction-tracker.ts';
import { statementKind } from './sql/statement-kind.ts';
import { tablesRead } from './sql/tables-read.ts';

/** Decides what becomes of each statement of the ORM: served from the cache, refused, or run and followed. */
export function routeStatements(scopes: Scopes, tracker: TransactionTracker): TapHandlers {
  const isReadOnly = (): boolean => scopes.current()?.readOnly === true;

  async function inTransaction(
    ctx: TransactionHandle,
    isRead: boolean,
    proceed: () => Promise<unknown>,
  ): Promise<unknown> {
    const state = tracker.stateOf(ctx);
    if (!isRead) state.mayHaveWritten = true;
    try {
      return await proceed();
    } catch (error) {
      state.firstSqlError ??= error;
      throw error;
    }
  }

  async function execute(
    execution: Execution,
    proceed: (ctx?: TransactionHandle) => Promise<unknown>,
  ): Promise<unknown> {
    const sql = sqlOf(execution);
    const kind = statementKind(sql);
    if (kind === 'write' && isReadOnly()) throw readOnlyError();
    if (execution.ctx) return inTransaction(execution.ctx, kind === 'read', proceed);

    const returnsRows = kind === 'read' && execution.method !== 'run';
    const read =
      returnsRows && execution.query === sql && Array.isArray(execution.params) && interceptedBy(scopes);
    if (read) return read.serve(execution);
    if (isReadOnly() && !tablesRead(sql)) {
      // It may write through a function or a CTE, and only Postgres can tell.
      return scopes.root.getConnection('write').transactional((ctx) => proceed(ctx), { readOnly: true });
    }
    if (kind === 'read') return proceed();
    try {
      return await proceed();
    } finally {
      await tracker.followOwnWrite();
    }
  }

  return {
    execute,
    async begin(options, proceed) {
      const ctx = await tracker.begin(isReadOnly() ? { ...options, readOnly: true } : options, proceed);
      // MikroORM wraps each read that has a session context in a transaction, which needs no catch-up.
      if (options.sessionContext && !options.eventBroadcaster) tracker.stateOf(ctx).mayHaveWritten = false;
      return ctx;
    },
    commit: (ctx, proceed) => tracker.commit(ctx, proceed),
    rollback: (ctx, proceed) => tracker.rollback(ctx, proceed),
  };
}
