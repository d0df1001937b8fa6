import type { Effect } from '../grants.ts';
import type { TenantId, UserId } from '../names.ts';

type PrefixWildcards<Name extends string> = Name extends `${infer Head}:${infer Rest}`
  ? `${Head}:*` | `${Head}:${PrefixWildcards<Rest>}`
  : never;

/** A name, or a wildcard that matches one. */
export type Grantable<Name extends string> = Name | '*' | PrefixWildcards<Name>;

/** Listings are in the order of their names. For the next page, pass the last name as `after`. */
export interface Page {
  after?: string | undefined;
  /** Default: no limit. */
  limit?: number | undefined;
}

interface UserTarget {
  user: UserId;
  /** Default: everywhere. */
  tenant?: TenantId | null | undefined;
}

interface Expiring {
  /** By the database's clock. Default: never. */
  expiresAt?: Date | null | undefined;
}

/** Without the `never`s, a union would accept a tenant for a role's grant. */
interface RoleTarget {
  role: string;
  user?: never;
  tenant?: never;
  expiresAt?: never;
}

interface Granted<Name extends string> {
  permission: Grantable<Name>;
  /** Default `'allow'`. An allow and a deny of one name are two grants, and the deny wins. */
  effect?: Effect | undefined;
}

export interface Assignment {
  user: string;
  role: string;
  tenant: string | null;
  expiresAt: Date | null;
}

export interface Grant {
  permission: string;
  effect: Effect;
  /** Null for a role's grants, which take both from the assignment. */
  tenant: string | null;
  expiresAt: Date | null;
}

/**
 * Each call joins the caller's transaction, or else has its own. Repeating one is harmless,
 * and one that is refused changes nothing.
 */
export interface PermissionAdmin<Name extends string = string> {
  createUser(id: UserId): Promise<void>;
  renameUser(from: UserId, to: UserId): Promise<void>;
  deleteUser(id: UserId): Promise<void>;
  disableUser(id: UserId): Promise<void>;
  enableUser(id: UserId): Promise<void>;
  listUsers(page?: Page): Promise<{ id: string; disabled: boolean }[]>;

  createRole(name: string): Promise<void>;
  renameRole(from: string, to: string): Promise<void>;
  deleteRole(name: string): Promise<void>;
  listRoles(page?: Page): Promise<string[]>;

  createPermission(name: Grantable<Name>): Promise<void>;
  renamePermission(from: string, to: Grantable<Name>): Promise<void>;
  deletePermission(name: string): Promise<void>;
  listPermissions(page?: Page): Promise<string[]>;

  /** Assigning again replaces the expiry. */
  assignRole(assignment: UserTarget & Expiring & { role: string }): Promise<void>;
  /** Removes the assignment for exactly that tenant, or the one that holds everywhere. */
  unassignRole(assignment: UserTarget & { role: string }): Promise<void>;
  /** Expired ones included. */
  listAssignments(of?: { user?: UserId; role?: string }): Promise<Assignment[]>;

  grant(grant: Granted<Name> & (RoleTarget | (UserTarget & Expiring & { role?: never }))): Promise<void>;
  /** Removes exactly the grant that `grant` makes of the same arguments. */
  revoke(grant: Granted<Name> & (RoleTarget | (UserTarget & { role?: never }))): Promise<void>;
  /** Replaces all the role's own grants in one step. */
  setRolePermissions(change: {
    role: string;
    permissions: readonly (Grantable<Name> | Granted<Name>)[];
  }): Promise<void>;
  /** A role's or a user's own grants, not the inherited ones. */
  listGrants(of: { role: string } | { user: UserId }): Promise<Grant[]>;

  /** Gives `role` all that `parent` has. */
  inherit(link: { role: string; parent: string }): Promise<void>;
  disinherit(link: { role: string; parent: string }): Promise<void>;
  listParents(role: string): Promise<string[]>;

  /** The users for whom `can` is true. */
  whoCan(permission: Name, options?: Page & { tenant?: TenantId | null | undefined }): Promise<string[]>;
}
