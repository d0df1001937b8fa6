import { describe, expect, test } from 'vitest';
import { codeOf, withPolicy } from './support.ts';

const PAST = new Date('2001-01-01T00:00:00Z');
const FUTURE = new Date('2999-01-01T00:00:00Z');

describe('the rules', () => {
  test('allowed means: the user exists, is not disabled, some grant allows and none denies', async () => {
    const { allowed, change } = await withPolicy({
      users: ['bob'],
      permissions: ['ungranted'],
      user_roles: [
        ['ada', 'editor'],
        ['ada', 'intern'],
      ],
      role_permissions: [
        ['editor', 'by-role'],
        ['editor', 'user-denies'],
        ['editor', 'other-role-denies'],
        ['editor', 'both'],
        ['editor', 'both', 'deny'],
        ['intern', 'other-role-denies', 'deny'],
        ['intern', 'role-denies', 'deny'],
      ],
      user_permissions: [
        ['ada', 'direct'],
        ['ada', 'role-denies'],
        ['ada', 'user-denies', 'deny'],
      ],
    });
    const names = [
      'by-role',
      'direct',
      'user-denies',
      'role-denies',
      'other-role-denies',
      'both',
      'ungranted',
      'unknown',
    ];
    expect(await allowed('ada', names)).toEqual(['by-role', 'direct']);
    expect(await allowed('bob', ['by-role', 'direct'])).toEqual([]);
    expect(await allowed('nobody', ['by-role', 'direct'])).toEqual([]);

    await change("update rbac.users set disabled = true where id = 'ada'");
    expect(await allowed('ada', ['by-role', 'direct'])).toEqual([]);
    await change('update rbac.users set disabled = false');
    expect(await allowed('ada', ['by-role', 'direct'])).toEqual(['by-role', 'direct']);
  });

  test('a null tenant holds everywhere, and another only in checks for that tenant', async () => {
    const { allowed } = await withPolicy({
      user_roles: [['ada', 'editor', 'acme']],
      role_parents: [['editor', 'reader']],
      role_permissions: [['reader', 'inherited']],
      user_permissions: [
        ['ada', 'everywhere'],
        ['ada', 'everywhere', 'deny', 'globex'],
        ['ada', 'numbered', 'allow', '7'],
      ],
    });
    const names = ['everywhere', 'inherited', 'numbered'];
    expect(await allowed('ada', names)).toEqual(['everywhere']);
    expect(await allowed('ada', names, { tenant: null })).toEqual(['everywhere']);
    expect(await allowed('ada', names, { tenant: 'acme' })).toEqual(['everywhere', 'inherited']);
    expect(await allowed('ada', names, { tenant: 'Acme' })).toEqual(['everywhere']);
    expect(await allowed('ada', names, { tenant: 'globex' })).toEqual([]);
    expect(await allowed('ada', names, { tenant: 7 })).toEqual(['everywhere', 'numbered']);
  });

  test('an expired grant, deny or assignment counts for nothing, nor does what the assignment inherits', async () => {
    const { allowed, admin } = await withPolicy({
      user_roles: [
        ['ada', 'former', null, PAST],
        ['ada', 'current', null, FUTURE],
      ],
      role_parents: [['former', 'parent']],
      role_permissions: [
        ['former', 'a'],
        ['parent', 'b'],
        ['current', 'c'],
      ],
      user_permissions: [
        ['ada', 'c', 'deny', null, PAST],
        ['ada', 'd', 'allow', null, PAST],
        ['ada', 'e', 'allow', null, 'infinity'],
        ['ada', 'f', 'allow', null, '-infinity'],
        ['ada', 'g', 'allow', null, '290000-01-01'],
      ],
    });
    expect(await allowed('ada', [...'abcdefg'])).toEqual([...'ceg']);
    const ends = (await admin.listGrants({ user: 'ada' })).map(
      ({ expiresAt }) => expiresAt && expiresAt > FUTURE,
    );
    expect(ends).toEqual([false, false, null, false, true]);
  });

  test('a granted wildcard matches by prefix, also names that are in no table', async () => {
    const { allowed } = await withPolicy({
      user_permissions: [
        ['root', '*'],
        ['root', 'billing:*', 'deny'],
        ['ada', 'article:*'],
        ['ada', 'article:draft:*', 'deny'],
        ['ada', 'article:draft:own'],
        ['banned', '*', 'deny'],
        ['banned', 'article:edit'],
      ],
    });
    expect(await allowed('root', ['anything', 'a:b:c', 'billing', 'billing:refund'])).toEqual([
      'anything',
      'a:b:c',
      'billing',
    ]);
    expect(
      await allowed('ada', [
        'article:new',
        'article:a:b',
        'article:',
        'article',
        'articles:new',
        'my:article:new',
        'article:draft:own',
      ]),
    ).toEqual(['article:new', 'article:a:b', 'article:']);
    expect(await allowed('banned', ['article:edit'])).toEqual([]);
  });

  test('a * is plain text in a checked name, and in a granted one unless it is the whole last part', async () => {
    const { allowed } = await withPolicy({
      user_permissions: [
        ['ada', 'article:edit'],
        ['ada', 'art*'],
        ['ada', '*:read'],
        ['ada', 'a:*:c'],
        ['bob', 'article:*'],
      ],
    });
    expect(
      await allowed('ada', ['*', 'article:*', 'art', 'art*', 'x:read', '*:read', 'a:b:c', 'a:*:c']),
    ).toEqual(['art*', '*:read', 'a:*:c']);
    expect(await allowed('bob', ['*', 'article:*'])).toEqual(['article:*']);
  });

  test('names are exact, and a number or a bigint means its decimal text', async () => {
    const { allowed } = await withPolicy({
      user_permissions: [
        ['ada', 'caf\u00e9'],
        ['42', 'p'],
        ['9007199254740993', 'p'],
        ['0', 'p'],
      ],
    });
    expect(
      await allowed('ada', ['caf\u00e9', 'Caf\u00e9', 'cafe\u0301', 'caf\u00e9 ', 'caf_', 'caf%']),
    ).toEqual(['caf\u00e9']);
    for (const user of ['Ada', 'ada ', 'ad_']) expect(await allowed(user, ['caf\u00e9'])).toEqual([]);
    for (const user of [42, 42n, '42', 9007199254740993n, 0])
      expect(await allowed(user, ['p'])).toEqual(['p']);
    for (const user of ['042', '42.0']) expect(await allowed(user, ['p'])).toEqual([]);
  });

  test('inheritance has any depth and several parents, and a cycle made in SQL does no harm', async () => {
    const { allowed, change, admin } = await withPolicy({
      user_roles: [
        ['ada', 'level0'],
        ['bob', 'level300'],
      ],
      role_parents: [['level0', 'side']],
      role_permissions: [
        ['level0', 'bottom'],
        ['side', 'side'],
        ['level300', 'top'],
      ],
    });
    await change(`
      insert into rbac.roles select 'level' || n from generate_series(1, 299) n;
      insert into rbac.role_parents select 'level' || n, 'level' || n + 1 from generate_series(0, 299) n`);
    const names = ['bottom', 'side', 'top', 'other'];
    expect(await allowed('ada', names)).toEqual(['bottom', 'side', 'top']);
    expect(await allowed('bob', names)).toEqual(['top']);

    await change("insert into rbac.role_parents values ('level300', 'level0'), ('side', 'side')");
    expect(await allowed('bob', names)).toEqual(['bottom', 'side', 'top']);
    expect(await admin.whoCan('bottom')).toEqual(['ada', 'bob']);
  });
});

describe('malformed checks', () => {
  test('a missing or malformed user id never allows, even where a user has its text as a name', async () => {
    const lookalikes = [
      '',
      'undefined',
      'null',
      'NaN',
      'Infinity',
      '1.5',
      '9007199254740992',
      'true',
      '[object Object]',
      '\ufffd',
      'ada',
    ];
    const tooLong = 'x'.repeat(16_001);
    const { allowed, permissions } = await withPolicy({
      user_permissions: [...lookalikes, tooLong].map((user) => [user, '*']),
    });
    for (const user of lookalikes.slice(1)) expect(await permissions.can(user, 'p')).toBe(true);

    const objects = [{}, ['ada'], { toString: () => 'ada' }, { $ne: null }, Symbol('ada'), () => 'ada'];
    for (const user of [
      undefined,
      null,
      '',
      NaN,
      Infinity,
      1.5,
      2 ** 53,
      true,
      '\ud800',
      'ada\0',
      tooLong,
      ...objects,
    ]) {
      expect(await allowed(user, ['p'])).toEqual([]);
    }
  });

  test('nor does a malformed permission or tenant, even under *', async () => {
    const { allowed, permissions } = await withPolicy({ user_permissions: [['root', '*']] });
    const longest = 'x'.repeat(16_000);
    expect(await allowed('root', [longest, `${longest}x`, '', undefined, null, 7, ['p'], {}])).toEqual([
      longest,
    ]);
    for (const tenant of ['', NaN, 1.5, {}, ['acme'], false, 'a\0', '\ud800']) {
      expect(await allowed('root', ['p'], { tenant })).toEqual([]);
    }
    for (const call of [
      permissions.can('root', 'p', { consistency: 'strong' }),
      permissions.for('root', { consistency: 'strong' }),
      permissions.explain('root', 'p', { consistency: 'strong' }),
    ].map(codeOf)) {
      expect(await call).toBe('INVALID_ARGUMENT');
    }
  });
});

test('explain gives the decision, with the grants and role paths behind it', async () => {
  const { permissions, change } = await withPolicy({
    user_roles: [
      ['ada', 'chief', 'acme', FUTURE],
      ['ada', 'reader', 'globex'],
    ],
    role_parents: [
      ['chief', 'deputy'],
      ['deputy', 'editor'],
      ['editor', 'reader'],
      ['chief', 'editor'],
    ],
    role_permissions: [
      ['reader', 'article:*'],
      ['reader', 'unrelated'],
    ],
    user_permissions: [
      ['ada', 'article:delete', 'deny'],
      ['ada', 'article:edit', 'deny', null, PAST],
    ],
  });
  const inherited = {
    permission: 'article:*',
    effect: 'allow',
    tenant: 'acme',
    expiresAt: FUTURE,
    path: ['chief', 'editor', 'reader'],
  };
  const deny = { permission: 'article:delete', effect: 'deny', tenant: null, expiresAt: null, path: [] };
  const inAcme = (user, permission) => permissions.explain(user, permission, { tenant: 'acme' });

  expect(await inAcme('ada', 'article:edit')).toEqual({
    allowed: true,
    reason: 'allowed',
    grants: [inherited],
  });
  expect(await inAcme('ada', 'article:delete')).toEqual({
    allowed: false,
    reason: 'denied',
    grants: [deny, inherited],
  });
  expect(await permissions.explain('ada', 'article:edit')).toEqual({
    allowed: false,
    reason: 'no-grant',
    grants: [],
  });
  expect(await inAcme('nobody', 'article:edit')).toEqual({
    allowed: false,
    reason: 'unknown-user',
    grants: [],
  });
  await change('update rbac.users set disabled = true');
  expect(await inAcme('ada', 'article:edit')).toEqual({
    allowed: false,
    reason: 'disabled-user',
    grants: [inherited],
  });
});
