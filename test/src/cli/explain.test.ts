import { expect, test } from 'vitest';
import { RBAC_SQL } from '../../../src/permissions/rbac/tables.ts';
import { createDatabase } from '../../support/database.ts';
import { SAMPLE_POLICY, startPermissionService } from '../../support/service.ts';
import { leasehold, leaseholdJson, start } from './command.ts';

async function withPolicy() {
  const database = await createDatabase();
  await database.sql(`${RBAC_SQL} ${SAMPLE_POLICY};
    insert into rbac.users values ('eve', true);
    insert into rbac.roles values ('staff'), ('suspended');
    insert into rbac.permissions values ('article:*');
    insert into rbac.role_parents values ('editor', 'staff'), ('staff', 'editor');
    insert into rbac.role_permissions values ('staff', 'article:*', 'allow'), ('suspended', 'article:*', 'deny');
    insert into rbac.user_roles (user_id, role, tenant, expires_at)
      values ('ada', 'suspended', 'acme', '2999-01-01Z'), ('eve', 'editor', null, null);
    insert into rbac.user_permissions (user_id, permission, tenant) values ('ada', 'article:edit', 'acme')`);
  return database;
}

test('it draws the grants behind a decision, denies first', async () => {
  const { url } = await withPolicy();
  expect(await leasehold(url, 'explain', 'ada', 'article:edit', '--tenant', 'acme')).toEqual({
    code: 1,
    stderr: '',
    stdout: `DENIED article:edit for ada in tenant acme: a grant denies it
├─ role suspended (in tenant acme, until 2999-01-01T00:00:00.000Z)
│  └─ deny article:*
├─ allow article:edit (direct, in tenant acme)
└─ role editor
   ├─ allow article:edit
   └─ role staff
      └─ allow article:*
`,
  });
});

test("its exit code and its JSON agree with a service's answer", async () => {
  const { url } = await withPolicy();
  const { permissions } = await startPermissionService(url, { timeoutMs: 60_000 });
  const reasons = [];
  for (const [user, tenant] of [['ada'], ['ada', 'acme'], ['bob'], ['eve'], ["x'); --"]]) {
    const result = await leaseholdJson(
      url,
      'explain',
      user,
      'article:edit',
      ...(tenant ? ['--tenant', tenant] : []),
    );
    expect(result).toEqual({
      code: (await permissions.can(user, 'article:edit', { tenant })) ? 0 : 1,
      user,
      permission: 'article:edit',
      tenant: tenant ?? null,
      ...JSON.parse(JSON.stringify(await permissions.explain(user, 'article:edit', { tenant }))),
    });
    reasons.push(result.reason);
  }
  expect(reasons).toEqual(['allowed', 'denied', 'no-grant', 'disabled-user', 'unknown-user']);
});

test('a database without the rbac tables is an error, and no denial', async () => {
  const { url } = await createDatabase();
  expect(await leasehold(url, 'explain', 'ada', 'article:edit')).toEqual({
    code: 3,
    stdout: '',
    stderr: expect.stringMatching(/NOT_INSTALLED.*leasehold install --permissions/),
  });
});

test('a denial stays one when the reader has gone', async () => {
  const { url } = await withPolicy();
  const { child, ended } = start(url, ['explain', 'bob', 'article:edit']);
  child.stdout.destroy();
  expect(await ended).toMatchObject({ code: 1, stderr: '' });
});

test('control characters in names are escaped, as text and as JSON', async () => {
  const { url, sql } = await withPolicy();
  const role = 'a\u001b[2J\nALLOWED\u009b\u202e\u007f';
  await sql("update rbac.roles set name = $1 where name = 'editor'", [role]);
  await sql("update rbac.users set id = '--help' where id = 'ada'");
  const text = await leasehold(url, 'explain', '--', '--help', 'article:edit');
  const json = await leasehold(url, 'explain', '--json', '--', '--help', 'article:edit');
  expect(text.stdout).toContain('└─ role a\\u001b[2J\\u000aALLOWED\\u009b\\u202e\\u007f\n');
  expect(json.stdout).toMatch(/^[ -~]+\n$/);
  expect(JSON.parse(json.stdout).grants[0].path).toEqual([role]);
});
