/*
 * A joined table that has no say in which rows of the others are chosen only adds to them. A result then depends on
 * just the rows of it that the chosen ones point to, and the result itself names those.
 *
 * That holds for a left join that no WHERE, no ordering under a limit and no join with a say refers to. An inner join
 * is the same for as long as it drops no row. A foreign key does not prove that, as replication and restores skip
 * them, so Postgres is asked in the same statement.
 */
import pg from 'pg';
import type { TableName } from '../../cache/postgres/table-name.ts';
import { columnOf, type ColumnRef, equalitiesOf } from './conditions.ts';
import { type LabelOf, labelsIn } from './result-columns.ts';
import { clause, type ColumnsOf, JOIN_KINDS, type Select, type Source } from './tables-read.ts';
import { identifierOf, is, isToken, type Node, split, type Token } from './tokens.ts';

/** A column of a joined table, and the field of the result that holds the values which it is joined on. */
export interface Link {
  readonly read: Source;
  readonly column: string;
  readonly label: string;
  /** The field is the joined table's own. Where it is null, the value that found no row is unknown. */
  readonly isOwnField: boolean;
}

export interface JoinedRows {
  /** These hold whatever the inner joins did. */
  readonly links: readonly Link[];
  /** These hold if the query `dropped` finds no row. */
  readonly ifNoneDropped: { readonly links: readonly Link[]; readonly dropped: string } | undefined;
}

export interface Tables {
  readonly columnsOf: ColumnsOf;
  /** Whether writes to the table record a key that these columns cover. */
  coverKey(table: TableName, columns: readonly string[]): boolean;
}

interface Join {
  /** All of it but the words that say which kind of join it is. */
  readonly nodes: readonly Node[];
  /** The words before `join`, and that word. */
  readonly words: readonly Token[];
  /** Undefined for a subquery, a function or joins in parentheses. */
  readonly read: Source | undefined;
}

const MERGE_OR_SKIP_ROWS = ['union', 'intersect', 'except', 'group', 'having', 'window', 'offset', 'fetch'];
const OTHER_JOINS = [',', 'right', 'full', 'cross', 'natural', 'lateral', 'using'];
/** Among the functions that can be cached at all, those that return sets, and the mark of a window function. */
const MAKES_OR_COUNTS_ROWS = /^(over|unnest|jsonb?_(array_elements|each|object_keys)(_text)?)$/;
const DIRECTIONS = ['asc', 'desc', 'nulls', 'first', 'last'];

/** Undefined where no joined table can be narrowed. `sql` is the text that `select` was read from. */
export function joinedRowsOf(sql: string, select: Select, tables: Tables): JoinedRows | undefined {
  const { nodes } = select;
  const joins = select.reads.length > 1 ? joinsOf(select) : undefined;
  if (!joins) return undefined;
  const fromAt = nodes.indexOf(joins[0]!.nodes[0]!) - 1;
  const labelOf = labelsIn(nodes.slice(1, fromAt), (alias) => {
    const read = joins.find((join) => join.read?.alias === alias)?.read;
    return read && tables.columnsOf(read.table)?.keys();
  });
  const isLimited = nodes.some((node) => is(node, 'limit'));
  const order = isLimited ? clause(nodes, 'order').slice(1) : [];
  if (!labelOf || !isByColumns(order)) return undefined;

  const choosing = [...clause(nodes, 'where'), ...order];
  const candidates = new Map(
    joins.map((join, at) => [join, linksOf(join, joins.slice(0, at), labelOf, tables)]),
  );
  const linksIn = (some: readonly Join[]): Link[] => some.flatMap((join) => candidates.get(join)!);
  const links = linksIn(withNoSay(joins, choosing, tables, isLeft));

  // The question must stay about as cheap as the statement, which an inner join's own conditions may have made so.
  const isPinned = (read?: Source): boolean => !!read && tables.coverKey(read.table, Object.keys(read.where));
  const mayAsk = (join: Join): boolean =>
    candidates.get(join)!.length > 0 && (isPinned(joins[0]!.read) || hasOnlyEqualities(join));
  const adding = withNoSay(joins, choosing, tables, (join) => isLeft(join) || mayAsk(join));
  const inner = adding.filter((join) => !isLeft(join));
  if (inner.length === 0) return links.length > 0 ? { links, ifNoneDropped: undefined } : undefined;

  const orderAt = isLimited ? undefined : (nodes.find((node) => is(node, 'order')) as Token | undefined)?.at;
  const unmatched = inner.map((join) => candidates.get(join)![0]!).map(isNullSql);
  const rest = asLeftJoins(sql.slice(0, orderAt), inner).slice((nodes[fromAt] as Token).at);
  const dropped = `select from (select ${unmatched.join(' or ')} as is_dropped ${rest}\n) r where is_dropped`;
  return { links, ifNoneDropped: { links: linksIn(adding), dropped } };
}

/** The items of a FROM that is one chain of inner and left joins, each of whose rows gives one row of the result. */
function joinsOf({ nodes, reads }: Select): Join[] | undefined {
  const from = clause(nodes, 'from');
  if (
    !is(nodes[0], 'select') ||
    is(nodes[1], 'distinct', 'all') ||
    !from.some((node) => is(node, 'join')) ||
    from.some((node) => is(node, ...OTHER_JOINS)) ||
    nodes.some((node) => is(node, ...MERGE_OR_SKIP_ROWS)) ||
    tokensIn(nodes).some(({ kind, text }) => kind === 'word' && MAKES_OR_COUNTS_ROWS.test(text))
  )
    return undefined;

  const joins: Join[] = [];
  const keywords = from.filter((node) => is(node, 'join')) as Token[];
  let kind: Token[] = [];
  for (const [at, item] of split(from, 'join').entries()) {
    const words = at === 0 ? [] : [...kind, keywords[at - 1]!];
    for (kind = []; is(item.at(-1), ...JOIN_KINDS);) kind.unshift(item.pop() as Token);
    const [head, ...conditions] = split(item, 'on') as [Node[], ...Node[][]];
    if (conditions.length !== Math.min(at, 1)) return undefined;
    const alias = head.every(isToken) ? identifierOf(head.at(-1)) : undefined;
    joins.push({ nodes: item, words, read: alias ? reads.find((read) => read.alias === alias) : undefined });
  }
  return joins;
}

/** Empty unless they narrow the table to a key. */
function linksOf({ read }: Join, earlier: readonly Join[], labelOf: LabelOf, tables: Tables): Link[] {
  const pinned = Object.keys(read?.where ?? {});
  if (!read || tables.coverKey(read.table, pinned)) return [];
  const kindOf = (source: Source | undefined, { column }: ColumnRef): string | undefined =>
    source && tables.columnsOf(source.table)?.get(column);
  const links = equalitiesOf(read.joinCondition).flatMap(([own, other]): Link[] => {
    const partner = earlier.find((join) => join.read?.alias === other.alias)?.read;
    const kind = own.alias === read.alias ? kindOf(read, own) : undefined;
    if (!kind || kind === 'inexact' || kind !== kindOf(partner, other)) return [];
    const label = labelOf(other) ?? labelOf(own);
    return label ? [{ read, column: own.column, label, isOwnField: labelOf(other) === undefined }] : [];
  });
  return tables.coverKey(read.table, [...pinned, ...links.map(({ column }) => column)]) ? links : [];
}

/** Those of the joins that only add to rows. From the last to the first, as one with a say gives it to those it names. */
function withNoSay(
  joins: readonly Join[],
  choosing: readonly Node[],
  tables: Tables,
  keepsRows: (join: Join) => boolean,
): Join[] {
  let withSay = tokensIn(choosing);
  return joins
    .slice(1)
    .toReversed()
    .filter((join) => {
      const onlyAdds = join.read !== undefined && keepsRows(join) && !mayName(withSay, join.read, tables);
      if (!onlyAdds) withSay = [...withSay, ...tokensIn(join.nodes)];
      return onlyAdds;
    });
}

/** By its alias, or by a bare name that is one of its columns. */
function mayName(tokens: readonly Token[], { alias, table }: Source, tables: Tables): boolean {
  const columns = tables.columnsOf(table);
  return tokens.some((token, at) => {
    const name = identifierOf(token);
    if (name === undefined) return false;
    if (is(tokens[at + 1], '.')) return name === alias;
    return !is(tokens[at - 1], '.') && (name === alias || columns?.has(name) !== false);
  });
}

/** Any other ordering may name a joined table by a label or a position. */
function isByColumns(order: readonly Node[]): boolean {
  const isColumn = (item: Node[]): boolean =>
    columnOf(item.slice(0, 3)) !== undefined && item.slice(3).every((node) => is(node, ...DIRECTIONS));
  return order.length === 0 || split(order, ',').every(isColumn);
}

function isLeft({ words }: Join): boolean {
  return is(words[0], 'left');
}

function hasOnlyEqualities({ read }: Join): boolean {
  return split(read!.joinCondition, 'and').every(
    (part) => part.length === 7 && equalitiesOf(part).length > 0,
  );
}

/** `inner` must run from the last to the first, so that an edit moves none that is still to come. */
function asLeftJoins(sql: string, inner: readonly Join[]): string {
  return inner.reduce(
    (text, { words }) => `${text.slice(0, words[0]!.at)}left ${text.slice(words.at(-1)!.at)}`,
    sql,
  );
}

function isNullSql({ read, column }: Link): string {
  return `${pg.escapeIdentifier(read.alias!)}.${pg.escapeIdentifier(column)} is null`;
}

function tokensIn(nodes: readonly Node[]): Token[] {
  return (nodes as readonly unknown[]).flat(Infinity) as Token[];
}
