import type { Entry, MemoryTier, Packer } from '../../../cache/memory/memory-tier.ts';
import { HOLDING_BYTES, nameBytes, USER_BYTES, WIDE_USER_BYTES } from '../../../cache/support/sizes.ts';
import type { Holding, UserGrants } from '../grants.ts';
import { roleBytes, type SharedRole, type SharedRoles } from '../roles/shared-roles.ts';
import { allows, holdsIn } from '../rule.ts';
import { type Checker, checkerOf } from './checker.ts';
import { EVERYWHERE, type GrantSet, type GrantSets } from './grant-sets.ts';
import { NameTable, NO_ID } from './name-table.ts';
import { WideUser } from './wide-user.ts';

// A warm check is bound by CPU cache misses, so all that it needs of a user lies in one row of 64 bytes.
const ROW_INTS = 16;
/** The memory tier's generation when the entry and its roles were last known to be live, or else zero. */
const CHECKED_AT = 0;
const COUNT = 1;
/** Ints 2 and 3 are one float: the time at which the first grant expires. */
const VALID_UNTIL_FLOAT = 1;
const FIRST_HOLDING = 4;
/** A holding is two ints: its set's handle, and the tenant's id. */
const MAX_HOLDINGS = (ROW_INTS - FIRST_HOLDING) / 2;

/** Without the sets, the roles and the tenants' names, which users share. */
export function measureUser(grants: UserGrants): number {
  let bytes = USER_BYTES;
  for (const { role, tenant } of grants)
    bytes += tenant === null && role !== undefined ? HOLDING_BYTES.shared : HOLDING_BYTES.own;
  if (grants.length <= MAX_HOLDINGS) return bytes;
  const { itself, tenant, holding } = WIDE_USER_BYTES;
  return bytes + itself + grants.length * holding + new Set(grants.map((one) => one.tenant)).size * tenant;
}

/** The cached users' grants, laid out for checking. A row is the join of a user and the shared roles. */
export class PackedUsers implements Packer<UserGrants> {
  readonly #memory: MemoryTier;
  readonly #sets: GrantSets;
  readonly #roles: SharedRoles;
  readonly #tenants: NameTable;
  /** By key. Asking lru-cache would cost a hit a good part of its time. */
  readonly #slots = new Map<string, number>();
  /** By slot. */
  readonly #wide = new Map<number, WideUser>();
  #rows = new Int32Array(0);
  #floats = new Float64Array(0);

  constructor(memory: MemoryTier, sets: GrantSets, roles: SharedRoles) {
    this.#memory = memory;
    this.#sets = sets;
    this.#roles = roles;
    this.#tenants = new NameTable(memory);
  }

  sharedBytes(grants: UserGrants, limit: number): number {
    const atMost = grants.length <= MAX_HOLDINGS ? this.#bytesIfCompiled(grants) : Infinity;
    if (atMost <= limit) return atMost;
    let bytes = 0;
    for (const tenant of new Set(grants.map((holding) => holding.tenant)))
      bytes += tenant ? nameBytes(tenant) : 0;
    const texts = new Set<string>();
    for (const holding of grants) if (holding.role === undefined) texts.add(holding.set);
    for (const role of new Set(this.#roles.namedIn(grants))) {
      bytes += roleBytes(role.name);
      texts.add(role.text);
    }
    return bytes + this.#sets.measure(texts, limit - bytes);
  }

  pack(slot: number, { key, value: grants, validUntil = Infinity }: Entry<UserGrants>): void {
    this.#slots.set(key, slot);
    const row = slot * ROW_INTS;
    if (row >= this.#rows.length) this.#grow(row);
    this.#rows[row + COUNT] = grants.length;
    this.#floats[row / 2 + VALID_UNTIL_FLOAT] = validUntil;
    grants.forEach((holding, position) => {
      // The assignments let go of this load's own copies of the texts.
      if (holding.role === undefined) holding.set = this.#sets.hold(holding.set).text;
      else this.#roles.hold(holding.role).hasUsers = true;
      const tenant = holding.tenant === null ? EVERYWHERE : this.#tenants.hold(holding.tenant);
      if (tenant !== EVERYWHERE) holding.tenant = this.#tenants.nameOf(tenant);
      if (position < MAX_HOLDINGS) this.#rows[row + FIRST_HOLDING + 2 * position + 1] = tenant;
    });
    const roles = this.#roles.namedIn(grants);
    if (grants.length > MAX_HOLDINGS) this.#wide.set(slot, new WideUser(grants, roles, this.#sets));
    if (roles.every(this.#isLive)) this.#link(slot, grants, roles);
  }

  unpack(slot: number, { key, value: grants }: Entry<UserGrants>): void {
    if (this.#slots.get(key) === slot) this.#slots.delete(key);
    this.#rows[slot * ROW_INTS + CHECKED_AT] = 0;
    this.#wide.get(slot)?.release();
    this.#wide.delete(slot);
    for (const holding of grants) {
      if (holding.role === undefined) this.#sets.release(this.#sets.find(holding.set)!);
      else this.#roles.release(this.#roles.get(holding.role));
      if (holding.tenant !== null) this.#tenants.release(this.#tenants.idOf(holding.tenant));
    }
  }

  /** Whether the user is here, though perhaps stale. */
  has(key: string): boolean {
    return this.#slots.has(key);
  }

  /** Where the user's row is, if it and its roles are live. The caller has checked the lease. */
  liveSlot(key: string, databaseTime: number): number | undefined {
    const slot = this.#slots.get(key);
    if (slot === undefined) return undefined;
    const row = slot * ROW_INTS;
    if (this.#rows[row + CHECKED_AT] !== this.#memory.generation)
      return this.#relink(key, slot, databaseTime);
    return databaseTime < this.#floats[(row >> 1) + VALID_UNTIL_FLOAT]! ? slot : undefined;
  }

  /** `slot` must come straight from `liveSlot`. */
  check(slot: number, permission: string, tenant: string | null): boolean {
    const first = slot * ROW_INTS + FIRST_HOLDING;
    const count = this.#rows[slot * ROW_INTS + COUNT]!;
    if (count > MAX_HOLDINGS) return this.#checkWide(slot, permission, tenant);
    const tenantId = tenant === null ? NO_ID : this.#tenants.idOf(tenant);
    return allows(this.#sets.verdict(this.#rows, first, first + 2 * count, permission, tenantId));
  }

  /** The same, for many checks on the grants of this moment. */
  checker(slot: number, tenant: string | null): Checker {
    const wide = this.#wide.get(slot);
    const held = wide
      ? [...wide.setsIn(null), ...(tenant === null ? [] : wide.setsIn(tenant))]
      : this.#setsOfRow(slot, tenant);
    this.#memory.trim();
    return checkerOf(this.#sets, held);
  }

  /** It counts what is held twice, twice. That spares an ordinary user's load the lists of what is distinct. */
  #bytesIfCompiled(grants: UserGrants): number {
    let bytes = 0;
    for (const holding of grants) {
      const text = holding.role === undefined ? holding.set : this.#roles.get(holding.role).text;
      bytes += this.#sets.find(text)?.bytesWithNames ?? Infinity;
      if (holding.role !== undefined) bytes += roleBytes(holding.role);
      if (holding.tenant !== null) bytes += nameBytes(holding.tenant);
    }
    return bytes;
  }

  #checkWide(slot: number, permission: string, tenant: string | null): boolean {
    const user = this.#wide.get(slot)!;
    let verdict = this.#sets.verdictOfAll(user.setsIn(null), permission);
    if (tenant !== null) verdict |= this.#sets.verdictOfAll(user.setsIn(tenant), permission);
    // It may have made a union. Making room can remove this very user, and so comes last.
    this.#memory.trim();
    return allows(verdict);
  }

  #setsOfRow(slot: number, tenant: string | null): GrantSet[] {
    const rows = this.#rows;
    const first = slot * ROW_INTS + FIRST_HOLDING;
    const sets: GrantSet[] = [];
    for (let at = first; at < first + 2 * rows[slot * ROW_INTS + COUNT]!; at += 2) {
      const heldIn = rows[at + 1] === EVERYWHERE ? null : this.#tenants.nameOf(rows[at + 1]!);
      if (holdsIn(heldIn, tenant)) sets.push(this.#sets.byHandle(rows[at]!));
    }
    return sets;
  }

  /** Some shared tag has changed, which may be the entry's or a role's. */
  #relink(key: string, slot: number, databaseTime: number): number | undefined {
    const memory = this.#memory;
    const entry = memory.get(key, databaseTime);
    if (!entry) return undefined;
    const grants = entry.value as UserGrants;
    const roles = this.#wide.get(slot)?.roles ?? this.#roles.namedIn(grants);
    if (!roles.every(this.#isLive)) return undefined;
    // A role that has been read again may have grown.
    const mayGrow = !roles.every(this.#isCompiled);
    if (mayGrow && this.sharedBytes(grants, memory.maxEntryBytes) > memory.maxEntryBytes) memory.delete(key);
    else this.#link(slot, grants, roles);
    memory.trim();
    return this.#rows[slot * ROW_INTS + CHECKED_AT] === memory.generation ? slot : undefined;
  }

  /** The join. It is synchronous, and every role must be live. */
  #link(slot: number, grants: UserGrants, roles: readonly SharedRole[]): void {
    const row = slot * ROW_INTS;
    for (const role of roles) this.#roles.compile(role);
    if (grants.length > MAX_HOLDINGS) this.#wide.get(slot)!.link(this.#setOf);
    else {
      for (let at = 0; at < grants.length; at++)
        this.#rows[row + FIRST_HOLDING + 2 * at] = this.#setOf(grants[at]!).handle;
    }
    this.#rows[row + CHECKED_AT] = this.#memory.generation;
  }

  readonly #isLive = (role: SharedRole): boolean => this.#roles.isLive(role);
  readonly #isCompiled = (role: SharedRole): boolean => this.#roles.isCompiled(role);
  readonly #setOf = (holding: Holding): GrantSet =>
    holding.role === undefined ? this.#sets.find(holding.set)! : this.#roles.get(holding.role).compiled!;

  #grow(row: number): void {
    const rows = new Int32Array(Math.ceil((1.25 * row) / ROW_INTS + 256) * ROW_INTS);
    rows.set(this.#rows);
    this.#rows = rows;
    this.#floats = new Float64Array(rows.buffer);
  }
}
