import type { ColumnKind } from './key-spelling.ts';

interface TriggerRow {
  readonly type: number;
  readonly enabled: 'O' | 'D' | 'R' | 'A';
  readonly arguments: readonly string[];
}

interface MemberRow {
  readonly relid: number;
  readonly name: string;
  readonly kind: string;
  readonly rowSecurity: boolean;
  readonly hasParent: boolean;
  readonly triggers: readonly TriggerRow[];
}

/** One table as `leasehold.shapes()` reports it. Its members are itself, its partitions and its inheritors. */
export interface ShapeRow {
  readonly position: number;
  readonly fingerprint: string;
  readonly columns: Readonly<Record<string, ColumnKind>> | null;
  /** Whether a column has a type such as regclass. Revision 1 of the schema does not say. */
  readonly namesObjects?: boolean;
  /** Nor does it say this, and there a fingerprint does not cover a view's query. */
  readonly isView?: boolean | null;
  readonly members: readonly MemberRow[];
}

export interface TableFault {
  readonly kind: 'missing' | 'not-a-table' | 'triggers' | 'row-security' | 'unseen-changes';
  readonly message: string;
}

export interface TableShape {
  readonly fingerprint: string;
  readonly relids: readonly number[];
  /** Whether it is partitioned, or other tables inherit from it. */
  readonly isParent: boolean;
  readonly columns: ReadonlyMap<string, ColumnKind>;
  /** The keys that every write records, whichever member it goes to. */
  readonly keys: readonly string[];
  readonly notifies: boolean;
  /** A plain view, whose rows change only with its fingerprint or with the tables that it reads. */
  readonly isTrackableView: boolean;
  /** Why the table cannot be cached now. */
  readonly fault: TableFault | undefined;
}

// Values of pg_trigger.tgtype for AFTER triggers.
const EVERY_WRITE_BY_ROW = 1 + 4 + 8 + 16;
const BY_STATEMENT = { insert: 4, delete: 8, update: 16 };

/** The triggers that between them see every write to `member`, if there are such. TRUNCATE shows in the fingerprint. */
function coveringTriggers(member: MemberRow): TriggerRow[] | undefined {
  const find = (type: number, enabled: string): TriggerRow | undefined =>
    member.triggers
      .filter((trigger) => trigger.type === type && trigger.enabled === enabled)
      .toSorted((a, b) => b.arguments.length - a.arguments.length)[0];

  const byRow = find(EVERY_WRITE_BY_ROW, 'A');
  if (byRow) return [byRow];
  if (member.hasParent || member.kind === 'p') return undefined;
  const triggers = [
    ...Object.values(BY_STATEMENT).map((type) => find(type, 'A')),
    find(EVERY_WRITE_BY_ROW, 'R'),
  ];
  return triggers.every((trigger) => trigger !== undefined) ? triggers : undefined;
}

function faultOf({ members, namesObjects }: ShapeRow): TableFault | undefined {
  if (members.length === 0) return { kind: 'missing', message: 'it does not exist; create it first' };
  const unsupported = members.find(({ kind }) => kind !== 'r' && kind !== 'p');
  if (unsupported) {
    const message = `${unsupported.name} is a view or a foreign table, which changes without a write; watch ordinary tables`;
    return { kind: 'not-a-table', message };
  }
  const uncovered = members.find((member) => !coveringTriggers(member));
  if (uncovered) {
    const message = `our triggers on ${uncovered.name} are missing or disabled; run \`leasehold install\`, or restart with install: 'auto'`;
    return { kind: 'triggers', message };
  }
  if (members.some(({ rowSecurity }) => rowSecurity)) {
    return { kind: 'row-security', message: 'it has row-level security, so its rows depend on who asks' };
  }
  if (namesObjects) {
    const message =
      'it has a column of a type such as regclass, whose values change when an object is renamed; use text or oid';
    return { kind: 'unseen-changes', message };
  }
  return undefined;
}

export function shapeOf(row: ShapeRow): TableShape {
  const triggers = row.members.flatMap((member) => coveringTriggers(member) ?? []);
  const keyLists = triggers.map((trigger) => trigger.arguments.slice(1));
  return {
    fingerprint: row.fingerprint,
    relids: row.members.map(({ relid }) => relid),
    isParent: row.members.length > 1 || row.members[0]?.kind === 'p',
    columns: new Map(Object.entries(row.columns ?? {})),
    keys: (keyLists[0] ?? []).filter((key) => keyLists.every((keys) => keys.includes(key))),
    notifies: triggers.every((trigger) => trigger.arguments[0] === 'notify'),
    isTrackableView: row.isView === true && !row.namesObjects,
    fault: faultOf(row),
  };
}
