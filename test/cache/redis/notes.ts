// One small world, read in the three ways that use Redis. Child processes load this too, so it needs no vitest.
import { defineEntity, p } from '@mikro-orm/postgresql';

export const Note = defineEntity({
  name: 'Note',
  properties: { id: p.integer().primary(), title: p.text() },
});

export const NOTE_TABLE = 'create table note (id int primary key, title text not null)';

export const range = (count, first = 1) => Array.from({ length: count }, (_, at) => first + at);

/** Each id is a user who may `note:read`, and a note titled 'old'. */
export const seedSql = (count) => `
  insert into note select id, 'old' from generate_series(1, ${count}) id;
  insert into rbac.users (id) select id from note;
  insert into rbac.roles values ('reader');
  insert into rbac.permissions values ('note:read');
  insert into rbac.role_permissions (role, permission) values ('reader', 'note:read');
  insert into rbac.user_roles (user_id, role) select id, 'reader' from note`;

/** Revokes these users' role and retitles their notes. */
export const changeSql = (ids) => `
  delete from rbac.user_roles where user_id = any ('{${ids}}');
  update note set title = 'new' where id in (${ids})`;

/** What `read(ids)` must give once `changeSql(changed)` has committed. */
export const truth = (ids, changed = []) =>
  ids.map((id) => (changed.includes(id) ? [false, 'new', 'new'] : [true, 'old', 'old']));

/** The same count for each of the three caches. */
export const each = (count) => [count, count, count];

export function readersOf({ db, permissions }) {
  const titles = db.query({
    name: 'title',
    async load(id, { em, dependsOn }) {
      dependsOn(Note, { id });
      return (await em.findOneOrFail(Note, { id })).title;
    },
  });
  const readOne = (id) =>
    Promise.all([
      permissions.can(id, 'note:read'),
      db.scope(async () => (await db.repository(Note).findOneOrFail({ id })).title),
      titles.get(id),
    ]);
  return {
    read: (ids) => Promise.all(ids.map(readOne)),
    count: (name) =>
      ['permissions', 'repository:Note', 'query:title'].map((cache) => db.stats().caches[cache]?.[name] ?? 0),
  };
}
