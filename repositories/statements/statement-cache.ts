import type { CacheEngine } from '../../cache/engine.ts';
import type { Entry } from '../../cache/memory/memory-tier.ts';
import { type BypassReason, type CacheDefinition, sharedAsIs } from '../../cache/reading/definition.ts';
import { NEVER_ABORTED } from '../../cache/reading/filler.ts';
import type { ReadThrough } from '../../cache/reading/read-through.ts';
import type { WaitBudget } from '../../cache/reading/wait-budget.ts';
import { copyData, measureData } from '../../cache/support/plain-data.ts';
import { now } from '../../cache/support/time.ts';
import { unlessAborted } from '../../cache/support/unless-aborted.ts';
import { ANY_ROW, journalTextOf } from '../../cache/tags.ts';
import type { Catalog } from '../orm/catalog.ts';
import { type AskedSql, finishSql } from '../orm/final-sql.ts';
import { abandonable } from '../orm/pool-guard.ts';
import type { OrmConnection, Rows } from '../orm/types.ts';
import type { MissLog, Tally } from './miss-log.ts';
import type { Analysis, Obstacle, StatementAnalyser } from './statement-analyser.ts';
import { batchOfStatement, loadStatements, type Statement } from './statement-loader.ts';
import type { Views } from './views.ts';

/** Where a statement's rows came from. */
export interface Source {
  /** Undefined for rows that are not in the cache. */
  readonly entry: Entry | undefined;
  readonly wasHit: boolean;
}

/** One call, which may run several statements. */
export interface ReadTerms {
  readonly startedAt: number;
  readonly budget: WaitBudget;
  /** Set when the whole call skips the cache. */
  readonly bypass: BypassReason | undefined;
  /** Gains one item for each statement. */
  readonly sources?: Source[] | undefined;
}

export interface StatementCacheOptions {
  readonly engine: CacheEngine;
  readonly catalog: Catalog;
  readonly primary: OrmConnection;
  readonly analyser: StatementAnalyser;
  readonly views: Views;
  readonly misses: MissLog;
  /** Differs between two processes whose connections would get different values from the same SQL. */
  readonly sessionShape: string;
}

type Traits = Pick<CacheDefinition<Statement, Rows>, 'name' | 'isUnasked'> & { measure?(rows: Rows): number };

/** A statement that took longer is no longer sent with the question about its inner joins. */
const SLOW_LOAD_MS = 250;

/**
 * Caches raw rows by their SQL, below MikroORM. The ORM builds the query and hydrates the result as it
 * always does, so filters, types, partial loads and change tracking cannot differ from an uncached call.
 */
export class StatementCache {
  readonly cache: ReadThrough<Statement, Rows>;
  readonly #options: StatementCacheOptions;
  readonly #name: string;
  #unshared = 0;

  constructor(traits: Traits, options: StatementCacheOptions) {
    const { engine, primary, sessionShape } = options;
    this.#options = options;
    this.#name = traits.name;
    this.cache = engine.createCache<Statement, Rows>({
      load: (statements, signal, forCache) =>
        signal === NEVER_ABORTED
          ? loadStatements(primary, statements, { forCache, abort: statements[0]!.abort })
          : abandonable(signal, () => loadStatements(primary, statements, { forCache })),
      batchOf: batchOfStatement,
      measure: (rows) => measureData(rows),
      sharing: sharedAsIs(sessionShape),
      hasOneOffs: true,
      ...traits,
    });
  }

  /** Call it in the caller's context. */
  statementOf(asked: AskedSql): Statement {
    const { primary, analyser } = this.#options;
    const final = finishSql(primary, asked);
    let known: Analysis | undefined;
    const analysis = (): Analysis =>
      known?.version === analyser.version ? known : (known = analyser.analyse(final.sql));
    return { ...final, text: asked.text, analysis, mayAskAboutJoins: true };
  }

  /** For a repository: within the time limit, and in loads that callers share. The rows are the caller's own copy. */
  async read(terms: ReadTerms, asked: AskedSql): Promise<Rows> {
    const { cache } = this;
    const statement = this.statementOf(asked);
    const { sql, abort } = statement;
    abort?.signal?.throwIfAborted();

    const earlier = cache.peek(sql);
    const tally = earlier && !terms.bypass ? undefined : this.tallyOf(statement);
    let wentAt = 0;
    let cause: Obstacle | ((tally: Tally) => void) | undefined;
    const loading = terms.budget.spendOn(async (startedAt) => {
      let obstacle = terms.bypass
        ? { reason: terms.bypass }
        : earlier
          ? undefined
          : statement.analysis().obstacle;
      if (obstacle?.reason === 'unwatched-table') obstacle = await this.obstacleBeyondViews(statement);
      wentAt = now();
      cause = obstacle ?? (tally && this.causeOfMiss(statement));
      if (!obstacle) return cache.read(sql, statement, 'bounded', startedAt);
      this.#warnOf(obstacle);
      // Two callers of random() are owed two results, so they get ids of their own.
      const id = statement.analysis().dependencies ? sql : `${this.#unshared++}`;
      return cache.bypass(id, statement, obstacle.reason, startedAt);
    });
    // One caller's signal ends its own wait, and not a load that others share.
    const rows = await (abort?.signal ? unlessAborted(abort.signal, loading) : loading);
    if (tally) {
      tally.loadMs = now() - wentAt;
      if (typeof cause === 'function') cause(tally);
      else this.countObstacle(tally, cause!);
    }
    if (terms.sources) {
      const entry = cache.peek(sql);
      terms.sources.push({
        entry: entry?.value === rows ? entry : undefined,
        wasHit: earlier?.value === rows,
      });
    }
    return copyData(rows);
  }

  /** For a statement that is about to go to Postgres. */
  tallyOf(statement: Statement): Tally {
    const tally = this.#options.misses.tallyOf(statement.text);
    statement.mayAskAboutJoins = tally.loadMs < SLOW_LOAD_MS;
    return tally;
  }

  /** What still stands in the way, once each name that nobody watches has been tried as a view. */
  async obstacleBeyondViews(statement: Statement): Promise<Obstacle | undefined> {
    for (;;) {
      const { obstacle } = statement.analysis();
      const looking = obstacle?.reason === 'unwatched-table' && this.#options.views.lookFor(obstacle.table!);
      if (!looking) return obstacle;
      await looking;
    }
  }

  countObstacle(tally: Tally, { reason, table }: Obstacle): void {
    this.#options.misses.count(tally, reason, table && this.#nameOf(table));
  }

  /** Ask before the load, which replaces what is known of the last entry. Returns the way to count it. */
  causeOfMiss(statement: Statement): (tally: Tally) => void {
    const { engine, misses } = this.#options;
    const eviction = engine.memory.evictionOf(this.cache.prefix + statement.sql);
    if (!eviction) return (tally) => misses.count(tally, 'not-in-memory');
    return (tally) => {
      const { tag, hits } = eviction;
      const cause = misses.count(tally, 'evicted', tag.table);
      cause.hits += hits;
      cause.isWholeTable = journalTextOf(tag) === ANY_ROW;
      if (cause.isWholeTable) cause.unusedKey = this.#unusedKeyOf(statement, tag.table);
    };
  }

  #unusedKeyOf(statement: Statement, id: string): string[] {
    const table = this.#options.engine.tables.get(id);
    const isKey = (column: string): boolean => table!.keys.some(({ name }) => name === column);
    const pinned = statement
      .analysis()
      .dependencies?.flatMap((one) => (one.table === id ? Object.keys(one.where ?? {}) : []));
    // A flag splits a table in two at best.
    const narrows = (column: string): boolean =>
      ['integer', 'text', 'uuid'].includes(table?.shape?.columns.get(column) ?? '');
    return [...new Set(pinned)].filter((column) => narrows(column) && !isKey(column));
  }

  #warnOf({ reason, table }: Obstacle): void {
    if (reason !== 'unwatched-table') return;
    const name = this.#nameOf(table!);
    this.#options.engine.reporter.warn(
      'NOT_CACHED',
      `${this.#name} reads ${name}, which is not in the watch option, so those reads are not cached.`,
      name,
    );
  }

  #nameOf(table: NonNullable<Obstacle['table']>): string {
    return this.#options.catalog.idOf(table).replace(/^""\./, '');
  }
}
