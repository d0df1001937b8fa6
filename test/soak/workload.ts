import { EntitySchema } from '@mikro-orm/core';
import { MikroORM } from '@mikro-orm/postgresql';
import { createLeasehold, withLeasehold } from '../../src/index.ts';
import { createPermissions, permissionEntities } from '../../src/permissions/index.ts';

const NAMES_PER_ROUND = 10;
/** Rows are deleted this many rounds after they were made, so the tables themselves stay small. */
const ROUNDS_KEPT = 250;

const Note = new EntitySchema({
  name: 'Note',
  properties: { id: { type: 'text', primary: true }, text: { type: 'text' } },
});

function namesOf(round: number): string[] {
  return Array.from({ length: NAMES_PER_ROUND }, (_, n) => `name-${round}-${n}`);
}

/** A service for which every round brings users, roles, permissions, tenants and rows that it has never seen. */
export async function startWorkload(postgresUrl: string, sql, cacheOptions) {
  await sql('create table note (id text primary key, text text not null)');
  const orm = await MikroORM.init(
    withLeasehold({ clientUrl: postgresUrl, entities: [Note, ...permissionEntities] }),
  );
  const db = await createLeasehold({ orm, watch: [Note], ...cacheOptions });
  const permissions = await createPermissions(db);
  const notes = db.repository(Note);
  const textOf = db.query({
    name: 'text',
    async load(id, { em, dependsOn }) {
      dependsOn(Note, { id });
      return (await em.execute('select text from note where id = ?', [id]))[0]?.text;
    },
  });

  const writeWithSql = (round: number) =>
    sql(
      `with fresh(name) as (select unnest($1::text[])),
         a as (insert into note select name, 'new' from fresh),
         b as (insert into rbac.users (id) table fresh),
         c as (insert into rbac.roles table fresh),
         d as (insert into rbac.permissions table fresh),
         e as (insert into rbac.role_permissions (role, permission) select name, name from fresh),
         f as (insert into rbac.user_roles (user_id, role, tenant) select name, name, name from fresh),
         g as (delete from note where id = any ($2)),
         h as (delete from rbac.users where id = any ($2)),
         i as (delete from rbac.roles where name = any ($2))
       delete from rbac.permissions where name = any ($2)`,
      [namesOf(round), namesOf(round - ROUNDS_KEPT)],
    );

  async function runRound(round: number): Promise<void> {
    const names = namesOf(round);
    const [id] = names;
    await writeWithSql(round);
    await db.transaction(async () => void ((await notes.findOneOrFail({ id })).text = 'edited'));
    const readAll = () =>
      Promise.all([
        ...names.map((name) => permissions.can(name, name, { tenant: name })),
        ...names.map(async (name) => !(await permissions.can(`unknown-${name}`, name))),
        textOf.get(id).then((text) => text === 'edited'),
        notes.plain.findOne({ id }).then((note) => note.text === 'edited'),
        db.scope(() => notes.find({ id: { $in: names } })).then((found) => found.length === names.length),
      ]);
    // The first time they miss, and the second time they hit.
    const areRight = [...(await readAll()), ...(await readAll())];
    if (!areRight.every(Boolean)) throw new Error(`Round ${round} had a wrong answer.`);
  }

  return { db, runRound, close: () => db.close().then(() => orm.close()) };
}
