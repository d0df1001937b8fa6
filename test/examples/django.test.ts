import { readFileSync } from 'node:fs';
import { createPermissions } from 'leasehold/permissions';
import { expect, test } from 'vitest';
import { djangoSource } from '../../examples/django/django-source.ts';
import { allowedAmong, PATIENT } from '../src/permissions/support.ts';
import { createDatabase } from '../support/database.ts';
import { startService } from '../support/service.ts';

const [EDITOR, MODERATOR, ROOT, RETIRED, NEWCOMER] = [1, 2, 3, 4, 5];
const NAMES = ['blog.change_post', 'blog.delete_post', 'forum.change_post', 'change_post'];

async function withDjango() {
  const { url, sql } = await createDatabase();
  await sql(readFileSync(new URL('../../examples/django/sample.sql', import.meta.url), 'utf8'));
  const { db } = await startService(url, PATIENT);
  return { db, sql, permissions: await createPermissions(db, { source: djangoSource }) };
}

test('answers as has_perm does: by group, directly, as a superuser, and never for an inactive user', async () => {
  const service = await withDjango();
  expect(await allowedAmong(service, EDITOR, NAMES)).toEqual(['blog.change_post']);
  expect(await allowedAmong(service, MODERATOR, NAMES)).toEqual(['forum.change_post']);
  expect(await allowedAmong(service, ROOT, NAMES)).toEqual(NAMES);
  for (const user of [RETIRED, NEWCOMER, 'root', '03', '3 ', '3.0', -3, 2 ** 31, '9'.repeat(30)]) {
    expect(await allowedAmong(service, user, [NAMES[0]])).toEqual([]);
  }
  expect((await service.permissions.explain(EDITOR, NAMES[0])).grants).toMatchObject([{ path: ['Editors'] }]);
  expect(service.db.stats().bypasses).not.toHaveProperty('no-dependencies');
});

test('follows a write to each table, and reloads only the users that it can affect', async () => {
  const { db, sql, permissions } = await withDjango();
  async function reloaded() {
    const changed = {};
    for (const user of [EDITOR, MODERATOR, ROOT, RETIRED, NEWCOMER, 'not an id']) {
      const { loads } = db.stats();
      const grants = await permissions.for(user);
      if (db.stats().loads > loads) changed[user] = NAMES.filter(grants.can);
    }
    return changed;
  }
  await reloaded();
  const [change, remove, forum] = NAMES;

  for (const [write, expected] of [
    ['select', {}],
    [
      'insert into auth_group_permissions (group_id, permission_id) values (2, 2)',
      { [MODERATOR]: [remove, forum] },
    ],
    ['insert into auth_user_groups (user_id, group_id) values (1, 2)', { [EDITOR]: [change, remove] }],
    ['delete from auth_user_user_permissions', { [MODERATOR]: [remove] }],
    ["update auth_group set name = 'Writers' where id = 1", { [EDITOR]: [change, remove] }],
    [
      "update auth_permission set codename = 'hide_post' where id = 2",
      { [EDITOR]: [change], [MODERATOR]: [] },
    ],
    [
      "update django_content_type set app_label = 'forum', model = 'entry' where id = 1",
      { [EDITOR]: [forum], [MODERATOR]: [] },
    ],
    ['update auth_user set is_superuser = false where id = 3', { [ROOT]: [] }],
    ['update auth_user set is_active = not is_active where id in (1, 4)', { [EDITOR]: [], [RETIRED]: NAMES }],
    [
      "insert into auth_user values (5, '!', null, true, 'new', '', '', '', true, true, now())",
      { [NEWCOMER]: NAMES },
    ],
  ]) {
    await sql(write);
    await db.sync();
    expect(await reloaded(), write).toEqual(expected);
  }
});
