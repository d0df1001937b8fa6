import type { EntityManager } from '@mikro-orm/postgresql';
import { LeaseholdError } from '../../../cache/errors.ts';
import { invalidOption } from '../../../cache/settings.ts';
import { requireName } from '../names.ts';
import {
  type AdminSession,
  effectOf,
  expiryOf,
  fieldsOf,
  type Kind,
  requireExisting,
  tenantOf,
} from './admin-session.ts';
import type { PermissionAdmin } from './admin-types.ts';

type LinkCalls = Pick<
  PermissionAdmin,
  'assignRole' | 'unassignRole' | 'grant' | 'revoke' | 'setRolePermissions' | 'inherit' | 'disinherit'
>;

/** One row of a link table. */
interface Link {
  readonly table: string;
  /** The columns that tell it from every other row. */
  readonly key: Readonly<Record<string, string | null>>;
  /** Undefined in a table that has no expiry. */
  readonly expiresAt?: string | null;
}

const REFERENCES: Readonly<Record<string, Kind>> = {
  user_id: 'user',
  role: 'role',
  parent: 'role',
  permission: 'permission',
};
/** Two links that are each harmless could close a cycle together. The number is "rbacrole" in ASCII. */
const TAKE_INHERITANCE_LOCK = 'select pg_advisory_xact_lock(8242257347790990437)';

function assignmentOf(argument: unknown, extra: readonly string[]): Link {
  const { user, role, tenant, expiresAt } = fieldsOf(argument, ['user', 'role', 'tenant', ...extra]);
  const key = {
    user_id: requireName(user, 'user'),
    role: requireName(role, 'role'),
    tenant: tenantOf(tenant),
  };
  return { table: 'rbac.user_roles', key, expiresAt: expiryOf(expiresAt) };
}

function grantOf(argument: unknown, extra: readonly string[]): Link {
  const isForRole = typeof argument === 'object' && argument !== null && 'role' in argument;
  const fields = fieldsOf(argument, [
    'permission',
    'effect',
    ...(isForRole ? ['role'] : ['user', 'tenant', ...extra]),
  ]);
  const granted = {
    permission: requireName(fields.permission, 'permission'),
    effect: effectOf(fields.effect),
  };
  if (isForRole)
    return { table: 'rbac.role_permissions', key: { role: requireName(fields.role, 'role'), ...granted } };
  const key = { user_id: requireName(fields.user, 'user'), ...granted, tenant: tenantOf(fields.tenant) };
  return { table: 'rbac.user_permissions', key, expiresAt: expiryOf(fields.expiresAt) };
}

function inheritanceOf(argument: unknown): Link {
  const { role, parent } = fieldsOf(argument, ['role', 'parent']);
  return {
    table: 'rbac.role_parents',
    key: { role: requireName(role, 'role'), parent: requireName(parent, 'role') },
  };
}

/** Also for a removal: a misspelt name there would leave a right in place and report success. */
async function requireEnds(em: EntityManager, { key }: Link): Promise<void> {
  for (const [column, name] of Object.entries(key)) {
    if (REFERENCES[column]) await requireExisting(em, REFERENCES[column], [name!]);
  }
}

async function add(em: EntityManager, link: Link): Promise<void> {
  const { table, key, expiresAt } = link;
  const row = expiresAt === undefined ? key : { ...key, expires_at: expiresAt };
  const onConflict =
    expiresAt === undefined
      ? 'nothing'
      : 'update set expires_at = excluded.expires_at where link.expires_at is distinct from excluded.expires_at';
  await requireEnds(em, link);
  await em.execute(
    `insert into ${table} as link (${Object.keys(row).join()}) values (${Object.keys(row).fill('?').join()})
     on conflict (${Object.keys(key).join()}) do ${onConflict}`,
    Object.values(row),
  );
}

async function remove(em: EntityManager, link: Link): Promise<void> {
  const conditions = Object.entries(link.key).map(
    ([column, value]) => `${column} ${value === null ? 'is' : '='} ?`,
  );
  await requireEnds(em, link);
  await em.execute(`delete from ${link.table} where ${conditions.join(' and ')}`, Object.values(link.key));
}

/**
 * Locks the role until the transaction ends, and gives it a new row version. A transaction whose snapshot is too
 * old to see what this one does to the role then gets a serialization failure when it locks the role in turn.
 */
async function claimRole(em: EntityManager, role: string): Promise<void> {
  await em.execute('update rbac.roles set name = name where name = ?', [role]);
}

async function addInheritance(em: EntityManager, link: Link): Promise<void> {
  const { role, parent } = link.key;
  await requireEnds(em, link);
  await em.execute(TAKE_INHERITANCE_LOCK);
  await claimRole(em, role!);
  // One statement checks and writes, since the advisory lock does not keep apart two calls in one transaction.
  // A link that an old snapshot misses starts at a role that it does see above, which `claimRole` has marked.
  const [found] = await em.execute<{ cycle: boolean }[]>(
    `with recursive above(role) as (select ?::text union select parent from above join rbac.role_parents using (role)),
     verdict as (select exists (select from above where role = ?) as cycle),
     unchanged as (
       select from rbac.roles where name in (table above) and current_setting('transaction_isolation') <> 'read committed'
       for share),
     added as (insert into rbac.role_parents (role, parent) select ?, ? from verdict where not cycle on conflict do nothing)
     select cycle, (select count(*) from unchanged) from verdict`,
    [parent, role, role, parent],
  );
  if (found!.cycle) {
    throw new LeaseholdError(
      'ROLE_CYCLE',
      role === parent
        ? `${JSON.stringify(role)} cannot inherit from itself. Choose another parent.`
        : `${JSON.stringify(role)} cannot inherit from ${JSON.stringify(parent)}, which has all of its grants already. Remove that link first.`,
    );
  }
}

/** The admin calls that link users, roles and permissions. */
export function linkCalls(session: AdminSession): LinkCalls {
  const change = (apply: typeof add, link: Link): Promise<void> => session.write((em) => apply(em, link));
  return {
    assignRole: async (assignment) => change(add, assignmentOf(assignment, ['expiresAt'])),
    unassignRole: async (assignment) => change(remove, assignmentOf(assignment, [])),
    grant: async (grant) => change(add, grantOf(grant, ['expiresAt'])),
    revoke: async (grant) => change(remove, grantOf(grant, [])),
    inherit: async (link) => change(addInheritance, inheritanceOf(link)),
    disinherit: async (link) => change(remove, inheritanceOf(link)),

    async setRolePermissions(argument) {
      const fields = fieldsOf(argument, ['role', 'permissions']);
      const role = requireName(fields.role, 'role');
      if (!Array.isArray(fields.permissions)) throw invalidOption('permissions', 'a list');
      const grants = fields.permissions.map((item: unknown) => {
        const { permission, effect } =
          typeof item === 'string' ? { permission: item } : fieldsOf(item, ['permission', 'effect']);
        return { permission: requireName(permission, 'permission'), effect: effectOf(effect) };
      });
      await session.write(async (em) => {
        await requireExisting(em, 'role', [role]);
        await requireExisting(
          em,
          'permission',
          grants.map(({ permission }) => permission),
        );
        // Two replacements at once would otherwise leave the union of their lists.
        await claimRole(em, role);
        await em.execute(
          `with wanted as (select * from json_to_recordset(?) as wanted(permission text, effect text)),
           dropped as (delete from rbac.role_permissions where role = ? and (permission, effect) not in (table wanted))
           insert into rbac.role_permissions (role, permission, effect) select ?, * from wanted on conflict do nothing`,
          [JSON.stringify(grants), role, role],
        );
      });
    },
  };
}
