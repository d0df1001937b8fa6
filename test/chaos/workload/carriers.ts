// A user's version is spelt in permissions, twice: bit 3 is the permission `a:3` and also `b:3`.
// Each copy reaches the user through one of four tables, so that no table's triggers can cover for another's.
import { TORN } from '../history/events.ts';

export const VERSION_BITS = 12;
export const COPIES = ['a', 'b'];
/** By copy and bit. Each is also the name of a role that grants just that permission. */
export const BIT_NAMES = COPIES.map((copy) =>
  Array.from({ length: VERSION_BITS }, (_, bit) => `${copy}:${bit}`),
);

export function namesOf(copy: number, value: number): string[] {
  return BIT_NAMES[copy].filter((_, bit) => (value >> bit) & 1);
}

export function agreed(first: number, second: number): number {
  return first === second ? first : TORN;
}

export function valueOf(holds: (name: string) => boolean): number {
  const [first, second] = BIT_NAMES.map((names) =>
    names.reduce((value, name, bit) => (holds(name) ? value | (1 << bit) : value), 0),
  );
  return agreed(first, second);
}

/** `owner` names both the user and a role that only it, and its twin, hold. */
export const CARRIERS = [
  {
    table: 'rbac.user_permissions',
    ownerColumn: 'user_id',
    nameColumn: 'permission',
    list: async (admin, user) => (await admin.listGrants({ user })).map(({ permission }) => permission),
    add: (admin, user, permission) => admin.grant({ user, permission }),
    remove: (admin, user, permission) => admin.revoke({ user, permission }),
  },
  {
    table: 'rbac.user_roles',
    ownerColumn: 'user_id',
    nameColumn: 'role',
    list: async (admin, user) => (await admin.listAssignments({ user })).map(({ role }) => role),
    add: (admin, user, role) => admin.assignRole({ user, role }),
    remove: (admin, user, role) => admin.unassignRole({ user, role }),
  },
  {
    table: 'rbac.role_permissions',
    ownerColumn: 'role',
    nameColumn: 'permission',
    list: async (admin, role) => (await admin.listGrants({ role })).map(({ permission }) => permission),
    add: (admin, role, permission) => admin.grant({ role, permission }),
    remove: (admin, role, permission) => admin.revoke({ role, permission }),
  },
  {
    table: 'rbac.role_parents',
    ownerColumn: 'role',
    nameColumn: 'parent',
    list: (admin, role) => admin.listParents(role),
    add: (admin, role, parent) => admin.inherit({ role, parent }),
    remove: (admin, role, parent) => admin.disinherit({ role, parent }),
  },
];
