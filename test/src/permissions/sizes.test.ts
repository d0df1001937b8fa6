import { expect, test, vi } from 'vitest';
import { GrantSets } from '../../../src/permissions/memory/grant-sets.ts';
import { Roles } from '../../../src/permissions/rbac/roles.ts';
import { range } from '../../cache/redis/notes.ts';
import { withSamplePolicy } from '../../support/service.ts';
import { PATIENT } from './support.ts';

test('a user who is too large is answered and evicts nobody, and names that roles share count once', async () => {
  const { db, sql, permissions } = await withSamplePolicy({ maxBytes: 400_000 });
  await sql(`insert into rbac.users values ('big'), ('heir');
    insert into rbac.permissions select 'p' || i from generate_series(1, 5000) i;
    insert into rbac.user_permissions (user_id, permission) select 'big', name from rbac.permissions;
    insert into rbac.roles select generate_series(1, 10);
    insert into rbac.role_permissions (role, permission)
      select r, 'p' || i from generate_series(1, 10) r, generate_series(r, r + 200) i;
    insert into rbac.user_roles (user_id, role) select 'heir', generate_series(1, 10)`);
  await db.sync();
  await Promise.all(['ada', 'bob', 'heir'].map((user) => permissions.can(user, 'p1')));
  const { bytes } = db.stats();
  expect([await permissions.can('big', 'p7'), await permissions.can('big', 'other')]).toEqual([true, false]);
  expect(db.stats()).toMatchObject({ entries: 3, bytes, bypasses: { 'too-large': 2 } });
});

test('a user with many sets in each of many tenants gets few unions, and the right answers without one', async () => {
  const { db, sql, permissions } = await withSamplePolicy(PATIENT);
  // Role n grants pn. Every tenant has roles 1 to 7, and the even ones also have role 8, which denies p1.
  await sql(`insert into rbac.roles select generate_series(1, 8);
    insert into rbac.permissions select 'p' || generate_series(1, 8);
    insert into rbac.role_permissions (role, permission) select n, 'p' || n from generate_series(1, 8) n;
    insert into rbac.role_permissions values (8, 'p1', 'deny');
    insert into rbac.user_roles (user_id, role, tenant)
      select 'bob', n, t from generate_series(1, 8) n, generate_series(1, 100) t where n < 8 or t % 2 = 0`);
  await db.sync();
  const names = ['p1', 'p7', 'p8', 'article:edit'];
  async function checkIn(tenants) {
    for (const tenant of tenants) {
      const expected = [tenant % 2 === 1, true, tenant % 2 === 0, false];
      const answers = await Promise.all(names.map((name) => permissions.can('bob', name, { tenant })));
      const page = await permissions.for('bob', { tenant });
      expect([answers, names.map((name) => page.can(name))]).toEqual([expected, expected]);
    }
  }
  using unions = vi.spyOn(GrantSets.prototype, 'unite');
  await checkIn(range(50));
  expect(unions).toHaveBeenCalled();
  const { bytes, loads } = db.stats();
  unions.mockClear();
  await checkIn(range(100));
  expect(unions.mock.calls.length).toBe(0);
  expect(db.stats()).toMatchObject({ entries: 1, bytes, loads });
});

test('explain does not go through the roles of other tenants', async () => {
  const { sql, permissions } = await withSamplePolicy();
  await sql(
    "insert into rbac.user_roles (user_id, role, tenant) select 'bob', 'editor', generate_series(1, 50)",
  );
  using walks = vi.spyOn(Roles.prototype, 'walk');
  const { grants } = await permissions.explain('bob', 'article:edit', { tenant: 7 });
  expect(grants).toMatchObject([{ tenant: '7', path: ['editor'] }]);
  expect(walks).toHaveBeenCalledOnce();
});
