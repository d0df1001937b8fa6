import { columnOf, type ColumnRef } from './conditions.ts';
import { identifierOf, is, type Node, split } from './tokens.ts';

/** Postgres cuts a longer label short. */
const MAX_LABEL_BYTES = 63;

/** The field of a result's rows that holds a table's column, if one does. */
export type LabelOf = (column: ColumnRef) => string | undefined;

/** Reads a select list. `columnsOf` takes an alias. Undefined if a label is in doubt, since it could hide another. */
export function labelsIn(
  list: readonly Node[],
  columnsOf: (alias: string) => Iterable<string> | undefined,
): LabelOf | undefined {
  // Of two fields with one label, pg keeps the last.
  const byLabel = new Map<string, ColumnRef | undefined>();
  for (const item of split(list, ',')) {
    const alias = identifierOf(item[0]);
    if (alias && item.length === 3 && is(item[1], '.') && is(item[2], '*')) {
      const columns = columnsOf(alias);
      if (!columns) return undefined;
      for (const column of columns) byLabel.set(column, { alias, column });
      continue;
    }
    const hasLabel = is(item.at(-2), 'as');
    const column = columnOf(hasLabel ? item.slice(0, -2) : item);
    const label = hasLabel ? identifierOf(item.at(-1)) : column?.column;
    // A star is spread even where it has a label.
    if (!label || Buffer.byteLength(label) > MAX_LABEL_BYTES || is(item.at(-3), '*')) return undefined;
    byLabel.set(label, column);
  }
  return ({ alias, column }) => {
    for (const [label, held] of byLabel) if (held?.alias === alias && held.column === column) return label;
    return undefined;
  };
}
