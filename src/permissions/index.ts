export type { CheckOptions, PermissionChecks, UserPermissions } from './checks.ts';
export type { ExplainedGrant, Explanation } from './explanation.ts';
export type { Effect } from './grants.ts';
export type { TenantId, UserId } from './names.ts';
export { createPermissions, type Permissions } from './permissions.ts';
export type { Assignment, Grant, Grantable, Page, PermissionAdmin } from './rbac/admin-types.ts';
export {
  permissionEntities,
  RbacPermission,
  RbacRole,
  RbacRoleParent,
  RbacRolePermission,
  RbacUser,
  RbacUserPermission,
  RbacUserRole,
} from './rbac/entities.ts';
export type { PermissionSource, SourceGrant } from './source.ts';
