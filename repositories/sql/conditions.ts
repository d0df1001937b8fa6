import { identifierOf, is, isText, isToken, type Node, split } from './tokens.ts';

export interface ColumnRef {
  readonly alias: string;
  readonly column: string;
}

export interface Pin extends ColumnRef {
  readonly values: readonly unknown[];
}

const QUERY_WORDS = ['select', 'values', 'order', 'limit', 'offset', 'fetch'];
const COMPARISONS = ['=', '!', '<', '>', '~', '*', 'not', 'in', 'like', 'ilike'];

/** The parts of a condition that must each be true. */
function conjunctsOf(condition: readonly Node[]): (readonly Node[])[] {
  // BETWEEN and CASE have ANDs of their own, and OR makes every part optional.
  if (condition.some((node) => is(node, 'or', 'between', 'case', ',', ...QUERY_WORDS))) return [];
  return split(condition, 'and').flatMap((part) =>
    part.length === 1 && Array.isArray(part[0]) ? conjunctsOf(part[0]) : [part],
  );
}

export function columnOf(nodes: readonly Node[]): ColumnRef | undefined {
  const [alias, column] = [identifierOf(nodes[0]), identifierOf(nodes[2])];
  return nodes.length === 3 && is(nodes[1], '.') && alias && column ? { alias, column } : undefined;
}

function literalOf(nodes: readonly Node[]): string | boolean | undefined {
  const last = nodes.at(-1);
  if (!isToken(last)) return undefined;
  if (nodes.length === 2 && is(nodes[0], '-') && last.kind === 'number') return `-${last.text}`;
  if (nodes.length !== 1) return undefined;
  if (is(last, 'true', 'false')) return last.text === 'true';
  return last.kind === 'string' || last.kind === 'number' ? last.text : undefined;
}

/** `(a, b)` as its members, and anything else as one member. */
function membersOf(nodes: readonly Node[]): (readonly Node[])[] {
  return nodes.length === 1 && Array.isArray(nodes[0]) ? split(nodes[0], ',') : [nodes];
}

/** Columns that the condition holds to literals: `a.x = 1`, `a.x in (1, 2)`, and the same for `(a.x, a.y)`. */
export function pinsOf(condition: readonly Node[]): Pin[] {
  return conjunctsOf(condition).flatMap((conjunct) => {
    const [left, right, ...more] = split(conjunct, '=', 'in');
    if (!right || more.length > 0) return [];
    const columns = membersOf(left!).map(columnOf);
    const alternatives = is(conjunct[left!.length], 'in') ? membersOf(right) : [right];
    const rows = alternatives.map((row) => membersOf(row).map(literalOf));
    if (
      columns.includes(undefined) ||
      rows.some((row) => row.length !== columns.length || row.includes(undefined))
    ) {
      return [];
    }
    return columns.map((column, at) => ({ ...column!, values: rows.map((row) => row[at]) }));
  });
}

/** Pairs of columns that the condition holds equal, in both orders. */
export function equalitiesOf(condition: readonly Node[]): [ColumnRef, ColumnRef][] {
  return conjunctsOf(condition).flatMap((conjunct): [ColumnRef, ColumnRef][] => {
    const [left, right, ...more] = split(conjunct, '=').map(columnOf);
    return left && right && more.length === 0
      ? [
          [left, right],
          [right, left],
        ]
      : [];
  });
}

/** The strings that the condition compares directly with a column, which gives them that column's type. */
export function comparedStrings(condition: readonly Node[]): (ColumnRef & { strings: readonly Node[] })[] {
  if (condition.some((node) => is(node, ...QUERY_WORDS))) return [];
  return split(condition, 'and', 'or').flatMap((part) => {
    if (is(part[0], 'not')) part.shift();
    if (part.length === 1 && Array.isArray(part[0])) return comparedStrings(part[0]);
    const column = columnOf(part.slice(0, 3));
    const operands = membersOf(part.slice(-1));
    const isDirect =
      part.slice(3, -1).every((node) => is(node, ...COMPARISONS)) &&
      operands.every((operand) => operand.length === 1 && isText(operand[0]));
    return column && isDirect ? [{ ...column, strings: operands.flat() }] : [];
  });
}
