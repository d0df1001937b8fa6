import { EntitySchema, type Opt, PrimaryKeyProp } from '@mikro-orm/core';
import type { Effect } from '../grants.ts';

export interface RbacUser {
  id: string;
  disabled: Opt<boolean>;
}

export interface RbacRole {
  [PrimaryKeyProp]?: 'name';
  name: string;
}

export interface RbacPermission {
  [PrimaryKeyProp]?: 'name';
  name: string;
}

interface UserLink {
  id: Opt<string>;
  user: RbacUser;
  tenant?: string | null;
  expiresAt?: Date | null;
}

export interface RbacUserRole extends UserLink {
  role: RbacRole;
}

export interface RbacUserPermission extends UserLink {
  permission: RbacPermission;
  effect: Opt<Effect>;
}

export interface RbacRolePermission {
  [PrimaryKeyProp]?: ['role', 'permission', 'effect'];
  role: RbacRole;
  permission: RbacPermission;
  effect: Effect;
}

export interface RbacRoleParent {
  [PrimaryKeyProp]?: ['role', 'parent'];
  role: RbacRole;
  parent: RbacRole;
}

// Every column, index and constraint is named here, so that the ORM's naming strategy cannot change them.
const text = (fieldName: string) => ({ type: 'text', fieldName }) as const;
const effect = { ...text('effect'), default: 'allow' } as const;

const reference = <Target>(
  table: string,
  fieldName: string,
  entity: () => EntitySchema<Target>,
  indexed: boolean,
) =>
  ({
    kind: 'm:1',
    entity: entity as never,
    fieldName,
    updateRule: 'cascade',
    deleteRule: 'cascade',
    foreignKeyName: `${table}_${fieldName}_foreign`,
    index: indexed ? `${table}_${fieldName}_index` : false,
  }) as const;

const userLink = (table: string) =>
  ({
    // A key cannot include the nullable tenant. A uuid, unlike a sequence, asks no further right of a writer.
    id: { type: 'uuid', fieldName: 'id', primary: true, defaultRaw: 'gen_random_uuid()' },
    user: reference(table, 'user_id', () => RbacUser, false),
    tenant: { ...text('tenant'), nullable: true },
    expiresAt: { type: 'datetime', fieldName: 'expires_at', nullable: true },
  }) as const;

function uniqueWithNulls(table: string, columns: string): { name: string; expression: string }[] {
  const name = `${table}_unique`;
  return [
    {
      name,
      expression: `create unique index "${name}" on "rbac"."${table}" (${columns}) nulls not distinct`,
    },
  ];
}

function effectCheck(table: string): { name: string; expression: string }[] {
  return [{ name: `${table}_effect_known`, expression: "effect = 'allow' or effect = 'deny'" }];
}

export const RbacUser: EntitySchema<RbacUser> = new EntitySchema<RbacUser>({
  name: 'RbacUser',
  schema: 'rbac',
  tableName: 'users',
  properties: {
    id: { ...text('id'), primary: true },
    disabled: { type: 'boolean', fieldName: 'disabled', default: false },
  },
});

export const RbacRole: EntitySchema<RbacRole> = new EntitySchema<RbacRole>({
  name: 'RbacRole',
  schema: 'rbac',
  tableName: 'roles',
  properties: { name: { ...text('name'), primary: true } },
});

export const RbacPermission: EntitySchema<RbacPermission> = new EntitySchema<RbacPermission>({
  name: 'RbacPermission',
  schema: 'rbac',
  tableName: 'permissions',
  properties: { name: { ...text('name'), primary: true } },
});

export const RbacUserRole: EntitySchema<RbacUserRole> = new EntitySchema<RbacUserRole>({
  name: 'RbacUserRole',
  schema: 'rbac',
  tableName: 'user_roles',
  properties: { ...userLink('user_roles'), role: reference('user_roles', 'role', () => RbacRole, true) },
  indexes: uniqueWithNulls('user_roles', 'user_id, role, tenant'),
});

export const RbacUserPermission: EntitySchema<RbacUserPermission> = new EntitySchema<RbacUserPermission>({
  name: 'RbacUserPermission',
  schema: 'rbac',
  tableName: 'user_permissions',
  properties: {
    ...userLink('user_permissions'),
    permission: reference('user_permissions', 'permission', () => RbacPermission, true),
    effect,
  },
  indexes: uniqueWithNulls('user_permissions', 'user_id, permission, effect, tenant'),
  checks: effectCheck('user_permissions'),
});

export const RbacRolePermission: EntitySchema<RbacRolePermission> = new EntitySchema<RbacRolePermission>({
  name: 'RbacRolePermission',
  schema: 'rbac',
  tableName: 'role_permissions',
  properties: {
    role: { ...reference('role_permissions', 'role', () => RbacRole, false), primary: true },
    permission: { ...reference('role_permissions', 'permission', () => RbacPermission, true), primary: true },
    effect: { ...effect, primary: true },
  },
  checks: effectCheck('role_permissions'),
});

export const RbacRoleParent: EntitySchema<RbacRoleParent> = new EntitySchema<RbacRoleParent>({
  name: 'RbacRoleParent',
  schema: 'rbac',
  tableName: 'role_parents',
  properties: {
    role: { ...reference('role_parents', 'role', () => RbacRole, false), primary: true },
    parent: { ...reference('role_parents', 'parent', () => RbacRole, true), primary: true },
  },
});

/** The seven `rbac` tables. Spread them into MikroORM's `entities`, so that its schema diff knows them. */
export const permissionEntities = [
  RbacUser,
  RbacRole,
  RbacPermission,
  RbacUserRole,
  RbacRolePermission,
  RbacUserPermission,
  RbacRoleParent,
] as const;
