import { expect, test } from 'vitest';
import { codeOf, withPolicy } from './support.ts';

const FUTURE = new Date('2999-01-01T00:00:00.123Z');
const POLICY = {
  users: ['bob'],
  permissions: ['delete'],
  user_roles: [['ada', 'editor']],
  role_parents: [
    ['editor', 'reader'],
    ['reader', 'guest'],
  ],
  role_permissions: [
    ['editor', 'edit'],
    ['reader', 'read'],
  ],
};

test('each call takes effect for the very next check, and repeating it changes nothing', async () => {
  const { admin, permissions, dump } = await withPolicy();
  const steps = [
    [() => admin.createUser(1), ''],
    [() => admin.createRole('editor'), ''],
    [() => admin.createRole('reader'), ''],
    [() => admin.createPermission('a'), ''],
    [() => admin.createPermission('b'), ''],
    [() => admin.grant({ role: 'editor', permission: 'a' }), ''],
    [() => admin.assignRole({ user: 1n, role: 'editor' }), 'a'],
    [() => admin.grant({ role: 'reader', permission: 'b' }), 'a'],
    [() => admin.inherit({ role: 'editor', parent: 'reader' }), 'ab'],
    [() => admin.grant({ user: '1', permission: 'a', effect: 'deny' }), 'b'],
    [() => admin.revoke({ user: 1, permission: 'a' }), 'b'],
    [() => admin.revoke({ user: 1, permission: 'a', effect: 'deny' }), 'ab'],
    [() => admin.disableUser(1), ''],
    [() => admin.createUser(1), ''],
    [() => admin.enableUser(1), 'ab'],
    [() => admin.renamePermission('b', 'c'), 'ac'],
    [() => admin.renameRole('reader', 'viewer'), 'ac'],
    [() => admin.renameUser(1, 2), ''],
    [() => admin.renameUser(2, 1), 'ac'],
    [() => admin.disinherit({ role: 'editor', parent: 'viewer' }), 'a'],
    [() => admin.setRolePermissions({ role: 'editor', permissions: ['c', 'c'] }), 'c'],
    [
      () =>
        admin.setRolePermissions({
          role: 'editor',
          permissions: ['a', 'c', { permission: 'c', effect: 'deny' }],
        }),
      'a',
    ],
    [() => admin.revoke({ role: 'editor', permission: 'c', effect: 'deny' }), 'ac'],
    [() => admin.deletePermission('c'), 'a'],
    [() => admin.unassignRole({ user: 1, role: 'editor' }), ''],
    [() => admin.assignRole({ user: 1, role: 'editor', expiresAt: FUTURE }), 'a'],
    [() => admin.setRolePermissions({ role: 'editor', permissions: [] }), ''],
    [() => admin.grant({ role: 'editor', permission: 'a' }), 'a'],
    [() => admin.deleteRole('editor'), ''],
    [() => admin.grant({ user: 1, permission: 'a' }), 'a'],
    [() => admin.deleteUser(1), ''],
  ];
  for (const [call, expected] of steps) {
    await call();
    const grants = await permissions.for(1);
    expect([...'abc'].filter((name) => grants.can(name)).join(''), String(call)).toBe(expected);
    const before = await dump();
    await call();
    expect(await dump(), String(call)).toEqual(before);
  }
});

test('an assignment or a grant is per tenant, and making it again replaces its expiry', async () => {
  const { admin } = await withPolicy(POLICY);
  const [assignment, grant] = [
    { user: 'bob', role: 'editor' },
    { user: 'bob', permission: 'edit' },
  ];
  for (const more of [
    { expiresAt: FUTURE },
    { tenant: 'acme' },
    { tenant: 'acme', expiresAt: FUTURE },
    { tenant: 7 },
    {},
  ]) {
    await admin.assignRole({ ...assignment, ...more });
    await admin.grant({ ...grant, ...more });
  }
  const held = async () =>
    [await admin.listAssignments({ user: 'bob' }), await admin.listGrants({ user: 'bob' })].map((rows) =>
      rows.map(({ tenant, expiresAt }) => [tenant, expiresAt]),
    );
  const all = [
    [null, null],
    ['7', null],
    ['acme', FUTURE],
  ];
  expect(await held()).toEqual([all, all]);

  await admin.unassignRole(assignment);
  await admin.revoke({ ...grant, tenant: 'acme' });
  expect(await held()).toEqual([all.slice(1), all.slice(0, 2)]);
});

test('a refusal has a code, changes nothing, and leaves the transaction usable', async () => {
  const { admin, db, dump } = await withPolicy(POLICY);
  const badNames = ['', 'x'.repeat(256), 'a\0', '\ud800', undefined, null, {}, 1.5];
  const refusals = {
    UNKNOWN_USER: [
      () => admin.assignRole({ user: 'eve', role: 'editor' }),
      () => admin.unassignRole({ user: 'eve', role: 'editor' }),
      () => admin.grant({ user: 'eve', permission: 'edit' }),
      () => admin.disableUser('eve'),
      () => admin.enableUser('eve'),
      () => admin.renameUser('eve', 'eva'),
    ],
    UNKNOWN_ROLE: [
      () => admin.assignRole({ user: 'ada', role: 'Editor' }),
      () => admin.unassignRole({ user: 'ada', role: 'Editor' }),
      () => admin.grant({ role: 'none', permission: 'edit' }),
      () => admin.inherit({ role: 'editor', parent: 'none' }),
      () => admin.disinherit({ role: 'none', parent: 'reader' }),
      () => admin.setRolePermissions({ role: 'none', permissions: [] }),
      () => admin.renameRole('none', 'other'),
    ],
    UNKNOWN_PERMISSION: [
      () => admin.grant({ role: 'editor', permission: 'none' }),
      () => admin.revoke({ role: 'editor', permission: 'Edit' }),
      () => admin.setRolePermissions({ role: 'editor', permissions: ['delete', 'none'] }),
      () => admin.renamePermission('none', 'other'),
    ],
    ROLE_CYCLE: [
      () => admin.inherit({ role: 'editor', parent: 'editor' }),
      () => admin.inherit({ role: 'reader', parent: 'editor' }),
      () => admin.inherit({ role: 'guest', parent: 'editor' }),
    ],
    NAME_TAKEN: [
      () => admin.renameUser('ada', 'bob'),
      () => admin.renameRole('editor', 'reader'),
      () => admin.renamePermission('edit', 'read'),
    ],
    INVALID_NAME: [
      ...badNames.flatMap((name) => [
        () => admin.createUser(name),
        () => admin.createRole(name),
        () => admin.createPermission(name),
        () => admin.renameRole('editor', name),
        () => admin.deleteUser(name),
        () => admin.listAssignments({ user: name }),
        () => admin.setRolePermissions({ role: 'editor', permissions: ['delete', { permission: name }] }),
      ]),
      () => admin.assignRole({ user: 'bob', role: 'editor', tenant: '' }),
      () => admin.createRole(7),
    ],
    // Ignoring any of these would grant more than was meant.
    INVALID_OPTION: [
      () => admin.assignRole({ user: 'bob', role: 'editor', tenantId: 'acme' }),
      () => admin.assignRole({ user: 'bob', role: 'editor', expiresAt: '2030-01-01' }),
      () => admin.assignRole({ user: 'bob', role: 'editor', expiresAt: new Date(NaN) }),
      () => admin.grant({ role: 'editor', permission: 'delete', tenant: 'acme' }),
      () => admin.grant({ role: 'editor', user: 'ada', permission: 'delete' }),
      () => admin.grant({ user: 'bob', permission: 'delete', effect: 'Deny' }),
      () => admin.setRolePermissions({ role: 'editor', permissions: 'delete' }),
      () => admin.listUsers({ limit: -1 }),
    ],
    INVALID_ARGUMENT: [() => admin.assignRole('bob', 'editor'), () => admin.grant()],
  };
  const tryAll = async () => {
    for (const [code, calls] of Object.entries(refusals)) {
      for (const call of calls) expect(await codeOf(call()), String(call)).toBe(code);
    }
  };
  const before = await dump();
  await tryAll();
  await db.transaction(async () => {
    await tryAll();
    await admin.createUser('zoe');
  });
  expect(await dump()).toEqual({ ...before, users: [...before.users, { id: 'zoe', disabled: false }] });
  await expect(admin.assignRole({ user: 'ada', role: 'edtor' })).rejects.toThrow(
    'There is no role "edtor". Check the spelling, or call admin.createRole() first.',
  );
});

test('listings are in order and can be paged', async () => {
  const { admin } = await withPolicy(POLICY);
  await admin.disableUser('bob');
  await admin.assignRole({ user: 'bob', role: 'reader', expiresAt: new Date(0) });

  expect(await admin.listUsers()).toEqual([
    { id: 'ada', disabled: false },
    { id: 'bob', disabled: true },
  ]);
  expect(await admin.listRoles({ limit: 2 })).toEqual(['editor', 'guest']);
  expect(await admin.listRoles({ after: 'guest', limit: 2 })).toEqual(['reader']);
  expect(await admin.listPermissions({ after: 'delete' })).toEqual(['edit', 'read']);
  expect(await admin.listParents('editor')).toEqual(['reader']);
  expect(await admin.listGrants({ role: 'editor' })).toEqual([
    { permission: 'edit', effect: 'allow', tenant: null, expiresAt: null },
  ]);
  expect(await admin.listAssignments()).toHaveLength(2);
  expect(await admin.listAssignments({ role: 'reader' })).toEqual([
    { user: 'bob', role: 'reader', tenant: null, expiresAt: new Date(0) },
  ]);
});

test('whoCan follows every rule of a check', async () => {
  const { admin } = await withPolicy({
    role_parents: [['heir', 'editor']],
    role_permissions: [['editor', 'article:edit']],
    user_roles: [
      ['denied', 'editor'],
      ['disabled', 'editor'],
      ['expired', 'editor', null, new Date(0)],
      ['inherits', 'heir'],
      ['tenant', 'editor', 'acme'],
    ],
    user_permissions: [
      ['denied', 'article:*', 'deny'],
      ['direct', 'article:edit'],
      ['direct', '*', 'deny', 'acme'],
      ['wildcard', '*'],
    ],
  });
  await admin.disableUser('disabled');
  expect(await admin.whoCan('article:edit')).toEqual(['direct', 'inherits', 'wildcard']);
  expect(await admin.whoCan('article:edit', { tenant: 'acme' })).toEqual(['inherits', 'tenant', 'wildcard']);
  expect(await admin.whoCan('article:edit', { after: 'direct', limit: 1 })).toEqual(['inherits']);
  expect(await admin.whoCan('in:no:table')).toEqual(['wildcard']);
});
