// Django's `user.has_perm('app_label.codename')`, on the tables of django.contrib.auth as they are.
import type { PermissionSource } from 'leasehold/permissions';

interface GrantRow {
  /** Both are null for the user's own permissions. */
  group_id: number | null;
  group_name: string | null;
  names: string[];
}

/** An id as Django prints it. Other text is nobody's, and Postgres would refuse it or read '007' as 7. */
const USER_ID = /^(0|[1-9]\d{0,17})$/;

const namesIn = (linkTable: string, condition: string): string => `array(
  select t.app_label || '.' || p.codename
  from ${linkTable} link
  join auth_permission p on p.id = link.permission_id
  join django_content_type t on t.id = p.content_type_id
  where ${condition})`;

const GRANTS = `
  select null as group_id, null as group_name, ${namesIn('auth_user_user_permissions', 'link.user_id = ?')} as names
  union all
  select g.id, g.name, ${namesIn('auth_group_permissions', 'link.group_id = g.id')}
  from auth_user_groups member join auth_group g on g.id = member.group_id
  where member.user_id = ?`;

export const djangoSource: PermissionSource = {
  name: 'django',
  watch: [
    { table: 'auth_user', keys: ['id'] },
    { table: 'auth_group', keys: ['id'] },
    { table: 'auth_user_groups', keys: ['user_id'] },
    { table: 'auth_user_user_permissions', keys: ['user_id'] },
    { table: 'auth_group_permissions', keys: ['group_id'] },
    { table: 'auth_permission', keys: [] },
    // A codename is unique only within its model, and the app label is kept here.
    { table: 'django_content_type', keys: [] },
  ],

  async load(userId, { em, dependsOn }) {
    const isId = USER_ID.test(userId);
    // An empty list is "no row", so the refusal of a malformed id is cached too.
    dependsOn('auth_user', { id: isId ? userId : [] });
    if (!isId) return null;

    const [user] = await em.execute<{ is_superuser: boolean }[]>(
      'select is_superuser from auth_user where id = ?::bigint and is_active',
      [userId],
    );
    if (!user) return null;
    // As in Django, an active superuser has every permission, even one that does not exist.
    if (user.is_superuser) return [{ permissions: ['*'], via: 'is_superuser' }];

    const rows = await em.execute<GrantRow[]>(GRANTS, [userId, userId]);
    const groupIds = rows.flatMap(({ group_id }) => group_id ?? []);
    dependsOn('auth_user_user_permissions', { user_id: userId });
    dependsOn('auth_user_groups', { user_id: userId });
    dependsOn('auth_group', { id: groupIds });
    dependsOn('auth_group_permissions', { group_id: groupIds });
    // These two change only with a migration, so a dependency on the whole table costs nothing.
    dependsOn('auth_permission');
    dependsOn('django_content_type');
    return rows.map(({ names, group_name }) => ({ permissions: names, via: group_name }));
  },
};
