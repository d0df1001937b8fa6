import { EntityCaseNamingStrategy, UnderscoreNamingStrategy } from '@mikro-orm/core';
import { expect, onTestFinished, test } from 'vitest';
import { createLeasehold } from '../../../src/index.ts';
import {
  createPermissions,
  RbacPermission,
  RbacRole,
  RbacRoleParent,
  RbacRolePermission,
  RbacUser,
  RbacUserPermission,
  RbacUserRole,
} from '../../../src/permissions/index.ts';
import { createDatabase } from '../../support/database.ts';
import { SAMPLE_POLICY, startOrm, startPermissionService, startService } from '../../support/service.ts';
import { codeOf, PATIENT, TABLES, withPolicy } from './support.ts';

class ShoutingNamingStrategy extends UnderscoreNamingStrategy {
  propertyToColumnName = (name) => `COLUMN_${name}`;
  joinColumnName = (name) => `JOIN_${name}`;
  joinKeyColumnName = (name) => `KEY_${name}`;
  classToTableName = (name, given) => given ?? `TABLE_${name}`;
}
const STRATEGIES = [UnderscoreNamingStrategy, EntityCaseNamingStrategy, ShoutingNamingStrategy].map(
  (strategy) => [strategy.name, strategy],
);

const diffOf = (orm) => orm.schema.getUpdateSchemaSQL({ wrap: false });
const layoutOf = (sql) =>
  sql(`
    select concat_ws(' ', table_name, column_name, data_type, is_nullable, column_default) as part
    from information_schema.columns where table_schema = 'rbac'
    union all select indexdef from pg_indexes where schemaname = 'rbac'
    union all select conrelid::regclass || pg_get_constraintdef(oid) from pg_constraint where connamespace = 'rbac'::regnamespace
    order by 1`);

test.for(STRATEGIES)(
  "with %s, our tables and the user's migration are the same, with no diff",
  async ([, namingStrategy]) => {
    const [ours, migrated] = [await createDatabase(), await createDatabase()];
    const installed = await startPermissionService(ours.url, { ormOptions: { namingStrategy } });
    expect(await diffOf(installed.orm)).toBe('');

    const { orm } = await startOrm(migrated.url, { namingStrategy });
    await migrated.sql(await diffOf(orm));
    expect(await layoutOf(migrated.sql)).toEqual(await layoutOf(ours.sql));

    const db = await createLeasehold({ orm, ...PATIENT });
    onTestFinished(() => db.close());
    const { can, admin } = await createPermissions(db);
    expect(await diffOf(orm)).toBe('');
    await migrated.sql(SAMPLE_POLICY);
    await admin.assignRole({ user: 'ada', role: 'editor' });
    await admin.renameRole('editor', 'writer');
    expect([await can('ada', 'article:edit'), await can('ada', 'article:edit')]).toEqual([true, true]);
    expect(db.stats().hits).toBe(1);
    await migrated.sql('delete from rbac.roles');
    await db.sync();
    expect(await can('ada', 'article:edit')).toBe(false);
  },
);

test('every foreign key cascades and leads an index, and SQL cannot write an unknown effect', async () => {
  const { sql } = await withPolicy({ roles: ['r'], permissions: ['p'] });
  const keys = await sql(`
    select confupdtype = 'c' and confdeltype = 'c' as cascades,
      exists (select from pg_index where indrelid = conrelid and indkey[0] = conkey[1]) as indexed
    from pg_constraint where connamespace = 'rbac'::regnamespace and contype = 'f'`);
  expect(keys).toEqual(Array.from({ length: 8 }, () => ({ cascades: true, indexed: true })));
  expect(await codeOf(sql("insert into rbac.role_permissions values ('r', 'p', 'Deny')"))).toBe('23514');
});

test("install: 'verify' names the missing tables, and createPermissions can be tried again", async () => {
  const { url, sql } = await createDatabase();
  await startService(url);
  const { db } = await startService(url, { install: 'verify' });
  await expect(createPermissions(db)).rejects.toMatchObject({
    code: 'NOT_INSTALLED',
    message: expect.stringContaining(TABLES.map((table) => `rbac.${table}`).join(', ')),
  });
  expect(await sql("select from pg_namespace where nspname = 'rbac'")).toEqual([]);

  await startPermissionService(url);
  expect(await (await createPermissions(db)).can('ada', 'edit')).toBe(false);
});

test('the entities can be written through the ORM, and checks follow each flush', async () => {
  const { orm, allowed } = await withPolicy();
  const names = ['read', 'edit'];
  expect(await allowed('ada', names)).toEqual([]);

  const em = orm.em.fork();
  const user = em.create(RbacUser, { id: 'ada' });
  const [editor, reader] = ['editor', 'reader'].map((name) => em.create(RbacRole, { name }));
  const [read, edit] = names.map((name) => em.create(RbacPermission, { name }));
  const assignment = em.create(RbacUserRole, { user, role: editor });
  const direct = em.create(RbacUserPermission, { user, permission: edit });
  const inheritance = em.create(RbacRoleParent, { role: editor, parent: reader });
  em.create(RbacRolePermission, { role: reader, permission: read, effect: 'allow' });

  for (const [step, expected] of [
    [() => {}, ['read', 'edit']],
    [() => (direct.effect = 'deny'), ['read']],
    [() => (assignment.expiresAt = new Date(0)), []],
    [() => (assignment.expiresAt = null), ['read']],
    [() => (user.disabled = true), []],
    [() => (user.disabled = false), ['read']],
    [() => em.remove(inheritance), []],
  ]) {
    step();
    await em.flush();
    expect(await allowed('ada', names), String(step)).toEqual(expected);
  }
});

test('the entities can be read through db.repository, from the cache and up to date', async () => {
  const { db, admin, change } = await withPolicy({
    user_roles: [['ada', 'editor']],
    role_permissions: [['editor', 'edit']],
  });
  const read = () =>
    db.scope(async () => {
      const assignments = await db.repository(RbacUserRole).find({ user: 'ada' }, { populate: ['user'] });
      const grant = await db
        .repository(RbacRolePermission)
        .findOne({ role: 'editor', permission: 'edit', effect: 'allow' });
      return [assignments.map(({ user, role }) => [role.name, user.disabled]), grant?.permission.name];
    });
  expect(await read()).toEqual([[['editor', false]], 'edit']);
  const { loads, hits } = db.stats();
  expect(await read()).toEqual([[['editor', false]], 'edit']);
  expect(db.stats().loads).toBe(loads);
  expect(db.stats().hits).toBeGreaterThan(hits);

  await admin.disableUser('ada');
  await change("update rbac.roles set name = 'writer'");
  expect(await read()).toEqual([[['writer', true]], undefined]);
});
