export type { GuardOptions, RouteOptions } from '../gate.ts';
export { PermissionGuard, RequirePermission, StrictReads } from './guards.ts';
export { LeaseholdModule, type LeaseholdModuleOptions } from './module.ts';
export { InjectCachedRepository, LEASEHOLD, PERMISSIONS, repositoryToken } from './tokens.ts';
