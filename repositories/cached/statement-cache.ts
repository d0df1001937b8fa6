import { AsyncLocalStorage } from 'node:async_hooks';
import { type BypassReason, sharedAsIs } from '../../cache/reading/definition.ts';
import type { ReadThrough } from '../../cache/reading/read-through.ts';
import { copyData, measureData } from '../../cache/support/plain-data.ts';
import type { Dependency } from '../../cache/tags.ts';
import type { Core } from '../core.ts';
import type { Execution } from '../orm/connection-tap.ts';
import { abandonable } from '../orm/pool-guard.ts';
import type { Scopes } from '../scopes/scopes.ts';
import { tablesRead } from '../sql/tables-read.ts';
import { batchOfStatement, loadStatements, type Rows, type Statement } from './statement-loader.ts';

/** One call of a repository, which may run several statements. */
export interface RepositoryRead {
  readonly startedAt: number;
  /** Set when the whole call skips the cache. */
  readonly bypass: BypassReason | undefined;
  /** Collects the statements that were served. */
  readonly served?: { readonly statement: Statement; readonly rows: Rows }[];
}

/**
 * Caches raw rows by their SQL, below MikroORM. The ORM builds the query and hydrates the result as it
 * always does, so filters, types, partial loads and change tracking cannot differ from an uncached call.
 */
export class StatementCache {
  readonly cache: ReadThrough<Statement, Rows>;
  readonly #core: Core;
  readonly #name: string;
  #unshared = 0;

  constructor(core: Core, name: string) {
    const connection = core.scopes.root.getConnection('write');
    this.#core = core;
    this.#name = name;
    this.cache = core.engine.createCache<Statement, Rows>({
      name,
      load: (statements, signal) => abandonable(signal, () => loadStatements(connection, statements)),
      batchOf: batchOfStatement,
      measure: measureData,
      sharing: sharedAsIs(core.sessionShape),
    });
  }

  /** Serves from this cache the SELECTs that `work` makes the ORM run outside a transaction. */
  async intercept<T>(read: RepositoryRead, work: () => Promise<T>): Promise<T> {
    const interception: Interception = {
      scopes: this.#core.scopes,
      serve: async ({ query, params, method, loggerContext }) => {
        const rows = await this.read(read, query as string, params as unknown[], loggerContext);
        return method === 'get' ? rows[0] : rows;
      },
    };
    try {
      return await interceptions.run(interception, work);
    } finally {
      // Work that a hook started and did not await is no part of this read.
      interception.scopes = undefined;
    }
  }

  /** The rows are the caller's own copy. */
  async read(
    read: RepositoryRead,
    query: string,
    params: readonly unknown[],
    loggerContext?: object,
  ): Promise<Rows> {
    const { signal, inflightQueryAbortStrategy: _, ...labels } = (loggerContext ?? {}) as Abortable;
    signal?.throwIfAborted();
    const statement = this.#prepare(query, params, labels);
    const { sql } = statement;
    const reason = read.bypass ?? (this.cache.peek(sql) ? undefined : this.#whyUncacheable(statement));
    // Two callers of random() are owed two results, so they get ids of their own.
    const loading = reason
      ? this.cache.bypass(
          statement.dependencies() ? sql : `${this.#unshared++}`,
          statement,
          reason,
          read.startedAt,
        )
      : this.cache.read(sql, statement, 'bounded', read.startedAt);
    const rows = await (signal ? untilAborted(signal, loading) : loading);
    read.served?.push({ statement, rows });
    return copyData(rows);
  }

  #prepare(query: string, params: readonly unknown[], loggerContext: object): Statement {
    const connection = this.#core.scopes.root.getConnection('write') as unknown as Preparer;
    // In the caller's context, so that whatever an onQuery hook adds for this caller is in the key.
    const { query: hooked, formatted: sql } = connection.prepareQuery(query, params);
    let analysis: { dependencies: Dependency[] | undefined } | undefined;
    const dependencies = (): Dependency[] | undefined =>
      (analysis ??= { dependencies: this.#analyse(sql) }).dependencies;
    return { query, hooked, params, sql, loggerContext, dependencies };
  }

  #analyse(sql: string): Dependency[] | undefined {
    const { catalog, engine } = this.#core;
    const reads = tablesRead(sql, (table) => {
      const columns = engine.tables.get(catalog.idOf(table))?.shape?.columns;
      // A table that was dropped has none, and is reported as such.
      return columns?.size ? columns : undefined;
    });
    return reads?.map(({ table, where }) => ({ table: catalog.idOf(table), where }));
  }

  #whyUncacheable(statement: Statement): BypassReason | undefined {
    const { tables, reporter } = this.#core.engine;
    const dependencies = statement.dependencies();
    if (!dependencies) return 'untrackable-sql';
    for (const { table } of dependencies) {
      const reason = tables.whyUntrackable(table);
      if (reason === 'unwatched-table') {
        reporter.warn(
          'NOT_CACHED',
          `${this.#name} reads ${table.replace(/^""\./, '')}, which is not in the watch option, so those reads are not cached.`,
          table,
        );
      }
      if (reason) return reason;
    }
    return undefined;
  }
}

/** One caller's signal ends its own wait, and not a load that others share. */
function untilAborted<T>(signal: AbortSignal, work: Promise<T>): Promise<T> {
  return new Promise((resolve, reject) => {
    const abort = (): void => reject(signal.reason);
    signal.addEventListener('abort', abort);
    work.then(resolve, reject).finally(() => signal.removeEventListener('abort', abort));
  });
}

interface Preparer {
  prepareQuery(query: string, params: readonly unknown[]): { query: string; formatted: string };
}

interface Abortable {
  signal?: AbortSignal;
  inflightQueryAbortStrategy?: unknown;
}

interface Interception {
  scopes: Scopes | undefined;
  serve(execution: Execution): Promise<unknown>;
}

const interceptions = new AsyncLocalStorage<Interception>();

export function interceptedBy(scopes: Scopes): Interception | undefined {
  const interception = interceptions.getStore();
  return interception?.scopes === scopes ? interception : undefined;
}
