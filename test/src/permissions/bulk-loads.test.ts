import { expect, onTestFinished, test, vi } from 'vitest';
import { Roles } from '../../../src/permissions/rbac/roles.ts';
import { NEVER_MS, withFaultyService } from '../../support/faulty-service.ts';

const BATCH = 20;
const REVOKE_FROM_ROLE = 'delete from rbac.role_permissions';

/** Each call of `nextBatch` loads editors that are not cached yet. Nothing tells the service of any change. */
async function withManyEditors() {
  const service = await withFaultyService({ maxStalenessMs: NEVER_MS, timeoutMs: NEVER_MS });
  await service.sql(`insert into rbac.users select n::text from generate_series(0, 199) n;
    insert into rbac.user_roles (user_id, role) select n::text, 'editor' from generate_series(0, 199) n`);
  service.proxy.fail('black-hole', ['listen']);
  await service.db.sync();
  let next = 0;
  const nextBatch = async (permission = 'article:edit') => {
    const answers = Array.from({ length: BATCH }, () => service.permissions.can(next++, permission));
    return [...new Set(await Promise.all(answers))];
  };
  return { ...service, nextBatch };
}

test('batches that follow each other read their roles once, despite writes elsewhere', async () => {
  const { sql, nextBatch } = await withManyEditors();
  const added = vi.spyOn(Roles.prototype, 'add');
  onTestFinished(() => added.mockRestore());
  // Roles are kept for a moment only, which a slow machine can use up.
  const readsOfTwoBatches = async () => {
    added.mockClear();
    await nextBatch();
    await sql("update rbac.users set disabled = false where id = 'bob'");
    expect(await nextBatch()).toEqual([true]);
    return added.mock.calls.length;
  };
  await expect.poll(readsOfTwoBatches).toBe(1);
});

test.each([
  ['a revoke', [REVOKE_FROM_ROLE]],
  [
    'a revoke with the triggers off',
    [`alter table rbac.role_permissions disable trigger user; ${REVOKE_FROM_ROLE}`],
  ],
  ['a revoke whose journal is gone', [REVOKE_FROM_ROLE, 'truncate leasehold.journal']],
  [
    'a new parent that denies',
    [
      `insert into rbac.roles values ('banned'); insert into rbac.role_permissions values ('banned', 'article:edit', 'deny');
       insert into rbac.role_parents values ('editor', 'banned')`,
    ],
  ],
])('kept roles are not mixed into a later state, after %s', async (_, writes) => {
  const { sql, nextBatch } = await withManyEditors();
  expect(await nextBatch()).toEqual([true]);
  for (const write of writes) await sql(write);
  expect(await nextBatch()).toEqual([false]);
  expect(await nextBatch()).toEqual([false]);
});

test('a role that no earlier batch reached is read', async () => {
  const { db, sql, nextBatch } = await withManyEditors();
  await sql(`insert into rbac.roles values ('other'); insert into rbac.permissions values ('other');
    insert into rbac.role_permissions values ('other', 'other');
    insert into rbac.user_roles (user_id, role) select n::text, 'other' from generate_series(${BATCH}, 199) n`);
  await db.sync();
  expect(await nextBatch('other')).toEqual([false]);
  expect(await nextBatch('other')).toEqual([true]);
});
