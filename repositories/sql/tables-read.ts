import type { ColumnKind } from '../../cache/postgres/key-spelling.ts';
import type { TableName } from '../../cache/postgres/table-name.ts';
import { equalitiesOf, pinsOf } from './conditions.ts';
import { isDeterministic } from './determinism.ts';
import { identifierOf, is, isToken, type Node, split, tokenize } from './tokens.ts';

export interface TableRead {
  readonly table: TableName;
  /** Only rows with these values can affect the result. */
  readonly where: Record<string, readonly unknown[]>;
}

type KindOf = (table: TableName, column: string) => ColumnKind | undefined;

interface Source extends TableRead {
  readonly alias: string | undefined;
  readonly joinCondition: readonly Node[];
}

const AFTER_FROM = ['where', 'group', 'having', 'window', 'order', 'limit', 'offset', 'fetch'];
const JOIN_KINDS = ['left', 'right', 'full', 'inner', 'outer', 'cross', 'natural'];

class NotUnderstood extends Error {}

/**
 * The tables that a SELECT reads. Working from the final SQL finds those that come in through a pivot, a filter,
 * a formula or a raw fragment. Returns undefined where the result may change with no write, or we cannot tell.
 */
export function tablesRead(sql: string, kindOf: KindOf = () => undefined): TableRead[] | undefined {
  const nodes = tokenize(sql);
  if (!nodes || !isQuery(nodes) || !isDeterministic(nodes)) return undefined;
  try {
    return readsIn(nodes, kindOf);
  } catch (error) {
    if (error instanceof NotUnderstood) return undefined;
    throw error;
  }
}

function isQuery(nodes: readonly Node[]): boolean {
  if (!Array.isArray(nodes[0])) return is(nodes[0], 'select', 'values');
  return (
    isQuery(nodes[0]) && (nodes.length === 1 || is(nodes[1], 'union', 'intersect', 'except', ...AFTER_FROM))
  );
}

function readsIn(nodes: readonly Node[], kindOf: KindOf): TableRead[] {
  const nested = nodes.flatMap((node) => (isToken(node) ? [] : readsIn(node, kindOf)));
  const own = split(nodes, 'select')
    .slice(1)
    .flatMap((select) => readsOfSelect(split(select, 'union', 'intersect', 'except')[0]!, kindOf));
  return [...own, ...nested];
}

function clause(select: readonly Node[], keyword: string): readonly Node[] {
  // "is distinct from" is an operator.
  const start = select.findIndex((node, at) => is(node, keyword) && !is(select[at - 1], 'distinct'));
  return start === -1 ? [] : split(select.slice(start + 1), ...AFTER_FROM)[0]!;
}

function readsOfSelect(select: readonly Node[], kindOf: KindOf): TableRead[] {
  // Any keyword can be a column label, which would hide the clause that it names.
  if (
    select.some(
      (node, at) =>
        is(select[at - 1], 'as') &&
        is(node, 'from', 'select', 'union', 'intersect', 'except', 'distinct', ...AFTER_FROM),
    )
  ) {
    throw new NotUnderstood();
  }
  const from = clause(select, 'from');
  const sources = sourcesOf(from);
  const named = (alias: string): Source | undefined => sources.find((source) => source.alias === alias);
  for (const { alias, column, values } of pinsOf(clause(select, 'where'))) {
    const source = named(alias);
    if (source) source.where[column] ??= values;
  }

  // In an inner or left join, rows that do not equal a pinned column join only to rows that are filtered out.
  if (from.some((node) => is(node, 'right', 'full'))) return sources;
  for (const source of sources) {
    for (const [own, other] of equalitiesOf(source.joinCondition)) {
      const partner = own.alias === source.alias ? named(other.alias) : undefined;
      const values = partner?.where[other.column];
      if (values && kindOf(partner.table, other.column) === kindOf(source.table, own.column)) {
        source.where[own.column] ??= values;
      }
    }
  }
  return sources;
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
