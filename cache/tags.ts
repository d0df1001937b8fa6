import { getOrCreate } from './support/maps.ts';

/** What an entry depends on, and what a write announces. `key` is a column, or several joined by commas. */
export interface Tag {
  readonly table: string;
  readonly key: string;
  readonly value: string;
}

/** What a load says it read: rows of `table` whose columns have these values, or else any of its rows. */
export interface Dependency {
  readonly table: string;
  readonly where?: Readonly<Record<string, readonly unknown[]>>;
  /** On a view's definition alone. The tables that it reads must be dependencies too. */
  readonly isView?: boolean;
}

/** Journal text for "some row changed". Every write records it. */
export const ANY_ROW = '';
/** Journal text for "any row may have changed", recorded in place of key values. */
export const EVERY_ROW = '*';

export function journalTextOf(tag: Tag): string {
  return tag.key === '' ? tag.value : `${tag.key}=${tag.value}`;
}

export function parseTag(table: string, journalText: string): Tag {
  const equals = journalText.indexOf('=');
  return { table, key: journalText.slice(0, Math.max(equals, 0)), value: journalText.slice(equals + 1) };
}

export function wholeTableChange(table: string): Tag[] {
  return [parseTag(table, ANY_ROW), parseTag(table, EVERY_ROW)];
}

/** The tags of one key of one table, by value. */
export interface TagColumn<Value> {
  readonly table: string;
  readonly key: string;
  readonly byValue: Map<string, Value>;
}

/** Nested maps, so that a tag costs no string of its own: its value is usually the entry's key already. */
export class TagMap<Value> {
  readonly #tables = new Map<string, Map<string, TagColumn<Value>>>();

  get(tag: Tag): Value | undefined {
    return this.#tables.get(tag.table)?.get(tag.key)?.byValue.get(tag.value);
  }

  set(tag: Tag, value: Value): void {
    this.columnOf(tag).byValue.set(tag.value, value);
  }

  columnOf({ table, key }: Tag): TagColumn<Value> {
    const columns = getOrCreate(this.#tables, table, () => new Map());
    return getOrCreate(columns, key, () => ({ table, key, byValue: new Map() }));
  }
}
