import type { ColumnKind } from '../../cache/postgres/key-spelling.ts';
import type { TableName } from '../../cache/postgres/table-name.ts';
import { columnOf, type ColumnRef, comparedStrings, equalitiesOf, pinsOf } from './conditions.ts';
import { isDeterministic } from './determinism.ts';
import { identifierOf, is, isToken, type Node, split, tokenize } from './tokens.ts';

export interface TableRead {
  readonly table: TableName;
  /** Only rows with these values can affect the result. */
  readonly where: Record<string, readonly unknown[]>;
}

export interface Select {
  readonly nodes: readonly Node[];
  /** Those of the outermost FROM come first. */
  readonly reads: readonly Source[];
}

/** Undefined for a table that is not watched. */
export type ColumnsOf = (table: TableName) => ReadonlyMap<string, ColumnKind> | undefined;

interface Analysis {
  readonly columnsOf: ColumnsOf;
  /** Collects the strings that are compared with a text column. */
  readonly texts: Set<Node>;
}

export interface Source extends TableRead {
  readonly alias: string | undefined;
  readonly joinCondition: readonly Node[];
}

const AFTER_FROM = ['where', 'group', 'having', 'window', 'order', 'limit', 'offset', 'fetch'];
export const JOIN_KINDS: readonly string[] = ['left', 'right', 'full', 'inner', 'outer', 'cross', 'natural'];

class NotUnderstood extends Error {}

/**
 * The tables that a SELECT reads. Working from the final SQL finds those that come in through a pivot, a filter,
 * a formula or a raw fragment. Returns undefined where the result may change with no write, or we cannot tell.
 */
export function tablesRead(
  sql: string,
  columnsOf: ColumnsOf = () => undefined,
): readonly TableRead[] | undefined {
  return readSelect(sql, columnsOf)?.reads;
}

export function readSelect(sql: string, columnsOf: ColumnsOf): Select | undefined {
  const nodes = tokenize(withoutSemicolon(sql));
  if (!nodes || !isQuery(nodes)) return undefined;
  try {
    const texts = new Set<Node>();
    const reads = readsIn(nodes, { columnsOf, texts });
    return isDeterministic(nodes, texts) ? { nodes, reads } : undefined;
  } catch (error) {
    if (error instanceof NotUnderstood) return undefined;
    throw error;
  }
}

export function withoutSemicolon(sql: string): string {
  const trimmed = sql.trimEnd();
  return trimmed.endsWith(';') ? trimmed.slice(0, -1) : sql;
}

function isQuery(nodes: readonly Node[]): boolean {
  if (!Array.isArray(nodes[0])) return is(nodes[0], 'select', 'values');
  return (
    isQuery(nodes[0]) && (nodes.length === 1 || is(nodes[1], 'union', 'intersect', 'except', ...AFTER_FROM))
  );
}

function readsIn(nodes: readonly Node[], analysis: Analysis): Source[] {
  const nested = nodes.flatMap((node) => (isToken(node) ? [] : readsIn(node, analysis)));
  return [...selectsIn(nodes).flatMap((select) => readsOfSelect(select, analysis)), ...nested];
}

function selectsIn(nodes: readonly Node[]): Node[][] {
  return split(nodes, 'select')
    .slice(1)
    .map((select) => split(select, 'union', 'intersect', 'except')[0]!);
}

export function clause(select: readonly Node[], keyword: string): readonly Node[] {
  // "is distinct from" is an operator, but a "distinct" with no "is" can be a column's label.
  const isOperator = (at: number): boolean =>
    is(select[at - 1], 'distinct') && is(select[at - (is(select[at - 2], 'not') ? 3 : 2)], 'is');
  const start = select.findIndex((node, at) => is(node, keyword) && !isOperator(at));
  return start === -1 ? [] : split(select.slice(start + 1), ...AFTER_FROM)[0]!;
}

function readsOfSelect(select: readonly Node[], { columnsOf, texts }: Analysis): Source[] {
  // Any keyword can be a column label, which would hide the clause that it names.
  if (
    select.some(
      (node, at) =>
        is(select[at - 1], 'as') &&
        is(node, 'is', 'from', 'select', 'union', 'intersect', 'except', 'distinct', ...AFTER_FROM),
    )
  ) {
    throw new NotUnderstood();
  }
  const from = clause(select, 'from');
  const sources = sourcesOf(from);
  const named = (alias: string): Source | undefined => sources.find((source) => source.alias === alias);
  const kindOf = (source: Source | undefined, column: string): ColumnKind | undefined =>
    source && columnsOf(source.table)?.get(column);

  // Postgres takes "a.f" for the call "f(a)" when there is no such column, and system columns change unannounced.
  for (const { alias, column } of columnsIn(select)) {
    const source = named(alias);
    if (source && columnsOf(source.table)?.has(column) === false) throw new NotUnderstood();
  }

  const where = clause(select, 'where');
  for (const { alias, column, values } of pinsOf(where)) {
    const source = named(alias);
    if (source) source.where[column] ??= values;
  }

  // A join's condition cannot see past a comma, so a name in it may then be that of an outer query.
  const joins = from.some((node) => is(node, ',')) ? [] : sources;
  for (const condition of [where, ...joins.map(({ joinCondition }) => joinCondition)]) {
    for (const { alias, column, strings } of comparedStrings(condition)) {
      if (kindOf(named(alias), column) === 'text') for (const string of strings) texts.add(string);
    }
  }

  if (!from.some((node) => is(node, 'right', 'full'))) spreadPins(joins, kindOf);
  return sources;
}

/** In an inner or left join, rows that do not equal a pinned column join only to rows that are filtered out. */
function spreadPins(
  sources: readonly Source[],
  kindOf: (source: Source, column: string) => ColumnKind | undefined,
): void {
  type Side = { source: Source; column: string };
  const links = sources.flatMap((source, position) =>
    equalitiesOf(source.joinCondition).flatMap(([own, other]) => {
      const partner = sources.slice(0, position).find(({ alias }) => alias === other.alias);
      return own.alias === source.alias &&
        partner &&
        kindOf(partner, other.column) === kindOf(source, own.column)
        ? [{ joined: { source, column: own.column }, earlier: { source: partner, column: other.column } }]
        : [];
    }),
  );
  const copy = (from: Side, to: Side): void => {
    const values = from.source.where[from.column];
    if (values) to.source.where[to.column] ??= values;
  };
  // Backwards first: only a pin of the WHERE clause rules out the rows that a left join leaves unmatched.
  for (const { joined, earlier } of links.toReversed()) copy(joined, earlier);
  for (const { joined, earlier } of links) copy(earlier, joined);
}

/** The qualified columns of a select, with those of its subqueries whose alias is not the subquery's own. */
function columnsIn(nodes: readonly Node[]): ColumnRef[] {
  return nodes.flatMap((node, at) => {
    if (!isToken(node)) {
      if (!node.some((inner) => is(inner, 'select'))) return columnsIn(node);
      return selectsIn(node).flatMap((select) => {
        const own = new Set(sourcesOf(clause(select, 'from')).map(({ alias }) => alias));
        return columnsIn(select).filter(({ alias }) => !own.has(alias));
      });
    }
    // "from a.b" names a schema and a table.
    const isColumn = is(node, '.') && !is(nodes[at - 2], 'from', 'join');
    return (isColumn && columnOf(nodes.slice(at - 1, at + 2))) || [];
  });
}

function sourcesOf(from: readonly Node[]): Source[] {
  if (from.length === 0) return [];
  return split(from, ',', 'join').flatMap((item): Source[] => {
    while (is(item.at(-1), ...JOIN_KINDS)) item.pop();
    if (is(item[0], 'lateral')) item.shift();
    // Subqueries and function arguments are visited with every other parenthesis.
    if (Array.isArray(item[0])) {
      return isQuery(item[0])
        ? []
        : sourcesOf(item[0]).map((source) => ({ ...source, alias: undefined, joinCondition: [] }));
    }
    if (Array.isArray(item[1])) return [];

    const [head, joinCondition = [], ...moreConditions] = split(item, 'on') as [Node[], ...Node[][]];
    const isQualified = is(head[1], '.');
    const name = identifierOf(head[isQualified ? 2 : 0]);
    const rest = split(head.slice(isQualified ? 3 : 1), 'using')[0]!.filter((node) => !is(node, 'as'));
    const alias = rest.length === 0 ? name : identifierOf(rest[0]);
    if (name === undefined || alias === undefined || rest.length > 1 || moreConditions.length > 0)
      throw new NotUnderstood();
    const table = { schema: isQualified ? identifierOf(head[0]) : undefined, name };
    return [{ table, alias, joinCondition, where: Object.create(null) as Source['where'] }];
  });
}
