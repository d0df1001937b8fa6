import type { WatchedTables } from '../../cache/freshness/watched-tables.ts';
import type { TableName } from '../../cache/postgres/table-name.ts';
import type { BypassReason } from '../../cache/reading/definition.ts';
import type { Dependency } from '../../cache/tags.ts';
import type { Catalog } from '../orm/catalog.ts';
import type { Rows } from '../orm/types.ts';
import { type JoinedRows, joinedRowsOf, type Link, type Tables } from '../sql/joined-rows.ts';
import { readSelect, type TableRead, tablesRead, withoutSemicolon } from '../sql/tables-read.ts';
import type { Views } from './views.ts';

export interface Obstacle {
  readonly reason: BypassReason;
  readonly table?: TableName;
}

/** What a statement's SQL says about its result, given the shapes that the tables had. */
export interface Analysis {
  readonly version: number;
  /** Why it cannot be cached. */
  readonly obstacle: Obstacle | undefined;
  /** Undefined for SQL that cannot be tracked. Those of `reads` come first, in their order. */
  readonly dependencies: readonly Dependency[] | undefined;
  readonly reads: readonly TableRead[];
  readonly joined: JoinedRows | undefined;
}

/** Bounds the work on views that read views. */
const MOST_DEPENDENCIES = 500;

export class StatementAnalyser implements Tables {
  readonly #tables: WatchedTables;
  readonly #catalog: Catalog;
  readonly #views: Views;

  constructor(tables: WatchedTables, catalog: Catalog, views: Views) {
    this.#tables = tables;
    this.#catalog = catalog;
    this.#views = views;
  }

  /** An analysis with another version is out of date. */
  get version(): number {
    return this.#tables.reshapes + this.#views.version;
  }

  readonly columnsOf: Tables['columnsOf'] = (table) => {
    const columns = this.#tables.get(this.#catalog.idOf(table))?.shape?.columns;
    // A table that was dropped has none, and is reported as such.
    return columns?.size ? columns : undefined;
  };

  coverKey(table: TableName, columns: readonly string[]): boolean {
    const keys = this.#tables.get(this.#catalog.idOf(table))?.keys ?? [];
    return keys.some((key) => key.columns.every((column) => columns.includes(column)));
  }

  analyse(sql: string): Analysis {
    const { version } = this;
    const select = readSelect(sql, this.columnsOf);
    if (!select) {
      const obstacle = { reason: 'untrackable-sql' } as const;
      return { version, obstacle, dependencies: undefined, reads: [], joined: undefined };
    }
    const dependencies: Dependency[] = [];
    const obstacle = this.#addDependencies(select.reads, dependencies);
    const joined = obstacle ? undefined : joinedRowsOf(withoutSemicolon(sql), select, this);
    return { version, obstacle, dependencies, reads: select.reads, joined };
  }

  #addDependencies(reads: readonly TableRead[], dependencies: Dependency[]): Obstacle | undefined {
    const queue = [...reads];
    for (const { table, where } of queue) {
      const id = this.#catalog.idOf(table);
      const query = this.#views.queryOf(id);
      if (query === undefined) {
        dependencies.push({ table: id, where });
        const reason = this.#tables.whyUntrackable(id);
        if (reason) return { reason, table };
        continue;
      }
      dependencies.push({ table: id, isView: true });
      // In a view's query, only Postgres's own catalogs have no schema.
      const inner = tablesRead(query, this.columnsOf);
      if (!inner?.every((read) => read.table.schema) || queue.push(...inner) > MOST_DEPENDENCIES)
        return { reason: 'untrackable-sql', table };
    }
    return undefined;
  }
}

/** The dependencies, with each joined table held to the values that these rows were joined on. */
export function narrowed(
  { dependencies = [], reads }: Analysis,
  links: readonly Link[],
  rows: Rows,
): Dependency[] {
  return dependencies.map((dependency, at) => {
    let { where } = dependency;
    for (const { read, column, label, isOwnField } of links) {
      if (read !== reads[at]) continue;
      const values = new Set(rows.map((row) => row[label]));
      // A null joins to nothing.
      if (!(values.delete(null) && isOwnField)) where = { [column]: [...values], ...where };
    }
    return where === dependency.where ? dependency : { ...dependency, where };
  });
}
