import type { CatchUp } from '../postgres/journal.ts';
import { spellKey } from '../postgres/key-spelling.ts';
import { MAX_TAG_BYTES } from '../postgres/schema/constants.ts';
import { qualifiedName } from '../postgres/table-name.ts';
import type { TableRequest } from '../postgres/table-request.ts';
import { shapeOf, type TableShape } from '../postgres/table-shape.ts';
import type { Reporter } from '../reporter.ts';
import { getOrCreate } from '../support/maps.ts';
import { ANY_ROW, type Dependency, EVERY_ROW, parseTag, type Tag, wholeTableChange } from '../tags.ts';
import { SessionFaults } from './session-faults.ts';

export type Untrackable = 'unwatched-table' | 'untracked-table' | 'row-security';

export interface WatchedTable {
  /** Qualified with its schema. */
  readonly id: string;
  readonly schema: string;
  readonly name: string;
  readonly preferredKeys: Set<string>;
  /** It has no triggers, and is followed only because a statement read it when it was a view. */
  isView: boolean;
  fingerprint?: string;
  /** As the database describes it. */
  ownShape?: TableShape;
  /** The same, with any fault that lies in how the application's connections find the table. */
  shape?: TableShape;
  /** The keys that the triggers record, the most selective first. */
  keys: readonly { readonly name: string; readonly columns: readonly string[] }[];
}

/** Past this, one dependency takes the whole table, which keeps an entry's bookkeeping small. */
const MAX_VALUES = 1000;
/** No server encoding needs more than four bytes for one UTF-16 unit. */
const MAX_TAG_LENGTH = MAX_TAG_BYTES / 4;

/** The tables that this process follows, and the translation of dependencies and journal rows into tags. */
export class WatchedTables {
  /** Changes whenever the next shape check must look at every table again. */
  version = 0;
  /** Rises whenever a shape changes. */
  reshapes = 0;
  /** Those that did not exist at the last look. */
  missing: readonly WatchedTable[] = [];
  readonly session: SessionFaults = new SessionFaults();
  readonly #byId = new Map<string, WatchedTable>();
  readonly #names = new Set<string>();
  readonly #reporter: Reporter;
  #byRelid = new Map<number, string[]>();

  constructor(reporter: Reporter) {
    this.#reporter = reporter;
  }

  get size(): number {
    return this.#byId.size;
  }

  get(id: string): WatchedTable | undefined {
    return this.#byId.get(id);
  }

  /** In any schema. */
  hasName(name: string): boolean {
    return this.#names.has(name);
  }

  all(): WatchedTable[] {
    return [...this.#byId.values()];
  }

  relids(): number[] {
    return [...this.#byRelid.keys()];
  }

  add({ schema, name, keys, session }: Omit<TableRequest, 'notify'>, isView = false): void {
    const id = qualifiedName(schema, name);
    this.#names.add(name);
    const isReadAnew = session !== undefined && this.session.add(id, session);
    if (isReadAnew || !this.#byId.has(id)) this.version++;
    const table = getOrCreate(this.#byId, id, () => ({
      id,
      schema,
      name,
      preferredKeys: new Set<string>(),
      keys: [],
      isView,
    }));
    if (table.isView && !isView) {
      table.isView = false;
      this.reshapes++;
    }
    for (const columns of keys) table.preferredKeys.add(columns.join(','));
  }

  /** Takes in changed shapes, and returns the tags that they make stale. `asked` is what the request listed. */
  reshape(asked: readonly WatchedTable[], { shapes, session }: Pick<CatchUp, 'shapes' | 'session'>): Tag[] {
    const changed = new Set(session ? this.session.update(asked, session) : []);
    for (const row of shapes) {
      const table = asked[row.position]!;
      table.ownShape = shapeOf(row);
      changed.add(table);
    }
    if (changed.size === 0) return [];
    this.reshapes++;
    const stale = [...changed].flatMap((table) => {
      const own = table.ownShape!;
      const shape = { ...own, fault: own.fault ?? this.session.faultOf(table.id) };
      table.shape = shape;
      table.fingerprint = shape.fingerprint;
      table.keys = [...new Set([...table.preferredKeys, ...shape.keys])]
        .filter((name) => shape.keys.includes(name))
        .map((name) => ({ name, columns: name.split(',') }))
        .toSorted((a, b) => b.columns.length - a.columns.length);
      if (shape.fault && !table.isView) {
        this.#reporter.warn(
          'TABLE_UNTRACKED',
          `${table.id} is not cached: ${shape.fault.message}.`,
          table.id,
        );
      }
      return wholeTableChange(table.id);
    });
    this.missing = this.all().filter(({ shape }) => shape?.relids.length === 0);
    this.#byRelid = new Map();
    for (const { id, shape } of this.#byId.values()) {
      for (const relid of shape?.relids ?? []) getOrCreate(this.#byRelid, relid, () => []).push(id);
    }
    return stale;
  }

  /** One row can concern two tables: a partition and its parent. */
  tagsOfChange(relid: number, journalText: string): Tag[] {
    return (this.#byRelid.get(relid) ?? []).map((id) => parseTag(id, journalText));
  }

  whyUntrackable(id: string): Untrackable | undefined {
    const table = this.#byId.get(id);
    const shape = table?.shape;
    if (!shape || table.isView) return 'unwatched-table';
    if (!shape.fault) return undefined;
    return shape.fault.kind === 'row-security' ? 'row-security' : 'untracked-table';
  }

  isTrackableView(id: string): boolean {
    return this.#byId.get(id)?.shape?.isTrackableView === true && !this.session.faultOf(id);
  }

  /** The tags of which any write to the rows that were read must record one, or the reason why there are none. */
  tagsFor(dependencies: readonly Dependency[]): Tag[] | Untrackable {
    const tags: Tag[] = [];
    const pinnedTables = new Set<string>();
    for (const { table, where, isView } of dependencies) {
      const reason = isView && this.isTrackableView(table) ? undefined : this.whyUntrackable(table);
      if (reason) return reason;
      const pinned = where && pin(this.#byId.get(table)!, where);
      if (pinned) pinnedTables.add(table);
      tags.push(...(pinned ?? [{ table, key: '', value: ANY_ROW }]));
    }
    for (const table of pinnedTables) tags.push({ table, key: '', value: EVERY_ROW });
    return tags;
  }
}

function pin(table: WatchedTable, where: NonNullable<Dependency['where']>): Tag[] | undefined {
  for (const key of table.keys) {
    const values = spellAll(table.shape!, key.columns, where);
    if (values?.every((value) => key.name.length + value.length < MAX_TAG_LENGTH)) {
      return values.map((value) => ({ table: table.id, key: key.name, value }));
    }
  }
  return undefined;
}

/** Every combination of the columns' values, as the trigger spells it. */
function spellAll(
  shape: TableShape,
  columns: readonly string[],
  where: NonNullable<Dependency['where']>,
): string[] | undefined {
  let combinations: string[] | undefined;
  for (const column of columns) {
    const values = Object.hasOwn(where, column) ? where[column] : undefined;
    if (!values || values.length * (combinations?.length ?? 1) > MAX_VALUES) return undefined;
    const spellings = values.map((value) => spellKey(shape.columns.get(column), value));
    if (!spellings.every((spelling) => spelling !== undefined)) return undefined;
    combinations = combinations?.flatMap((start) => spellings.map((end) => `${start},${end}`)) ?? spellings;
  }
  return combinations;
}
