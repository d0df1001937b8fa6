// Compiled and never run: each @ts-expect-error fails the build if its line is accepted.
import { createPermissions, type PermissionSource, RbacUserRole } from 'leasehold/permissions';

type Name = 'article:edit' | 'article:draft:read' | 'billing';
const typed = await createPermissions<Name>(db);
const { admin } = typed;

(await typed.can(7n, 'article:edit', { tenant: 3, consistency: 'strict' })) satisfies boolean;
(await typed.for(undefined)).can('billing') satisfies boolean;
// @ts-expect-error misspelt
await typed.can('ada', 'article:edti');
// @ts-expect-error misspelt
(await typed.for('ada')).can('biling');
// @ts-expect-error misspelt
await typed.explain('ada', 'Billing');
// @ts-expect-error misspelt
await admin.whoCan('article');
// @ts-expect-error a wildcard can be granted, and not checked
await typed.can('ada', 'article:*');
// @ts-expect-error a user is an id, not an object
await typed.can({ id: 'ada' }, 'billing');

await admin.createPermission('article:draft:*');
await admin.setRolePermissions({
  role: 'r',
  permissions: ['*', 'article:*', { permission: 'billing', effect: 'deny' }],
});
// @ts-expect-error misspelt
await admin.createPermission('article:delete');
// @ts-expect-error this wildcard matches no name
await admin.grant({ role: 'r', permission: 'billing:*' });
// @ts-expect-error misspelt
await admin.revoke({ user: 'ada', permission: 'articles:edit' });
// @ts-expect-error misspelt
await admin.setRolePermissions({ role: 'r', permissions: [{ permission: 'bill' }] });
// @ts-expect-error a role's grant takes its tenant from the assignment
await admin.grant({ role: 'r', permission: 'billing', tenant: 'acme' });
// @ts-expect-error a grant is for a role or for a user
await admin.grant({ role: 'r', user: 'ada', permission: 'billing' });

const untyped = await createPermissions(db);
await untyped.can('ada', 'any name');
await untyped.admin.grant({ user: 7, permission: 'any name', tenant: 'acme', expiresAt: new Date() });

declare const source: PermissionSource;
const onOwnTables = await createPermissions<Name>(db, { source });
// @ts-expect-error misspelt
await onOwnTables.can('ada', 'article:edti');
// @ts-expect-error a source has no admin API
await onOwnTables.admin.listUsers();

const assignments = await db.repository(RbacUserRole).find({ user: 'ada', role: 'editor' });
assignments.map(({ role }) => role.name) satisfies string[];
orm.em.create(RbacUserRole, { user: 'ada', role: 'editor' });
