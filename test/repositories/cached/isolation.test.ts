import { AsyncLocalStorage } from 'node:async_hooks';
import { defineEntity, p } from '@mikro-orm/postgresql';
import { expect, test } from 'vitest';
import { createDatabase, uniqueName } from '../../support/database.ts';
import { startService } from '../../support/service.ts';
import { Author, Book, bookId, openBookshop, Publisher, serve } from './bookshop.ts';

/** The managed and the plain answer, each read twice so that every shortcut has its turn. They must all agree. */
async function agreed(db, entity, read, prepare = () => {}, options?) {
  const answers = [];
  for (const form of [db.repository(entity), db.repository(entity).plain].flatMap((form) => [form, form])) {
    answers.push(await db.scope(({ em }) => (prepare(em), read(form)), options));
  }
  expect(answers).toEqual(answers.map(() => answers[0]));
  return answers[0];
}

test("a filter on a populated relation never gives one tenant another's rows", async () => {
  const { db, orm } = await openBookshop();
  orm.em.addFilter({ name: 'tenant', entity: Book, cond: ({ publisher }) => ({ publisher }) });
  for (const strategy of ['joined', 'select-in']) {
    const titles = async (authors) =>
      [...(await authors.findOne(1, { populate: ['books'], strategy })).books].map(({ title }) => title);
    for (const n of [1, 2, 1]) {
      const asTenant = (em) => em.setFilterParams('tenant', { publisher: `p${n}` });
      expect(await agreed(db, Author, titles, asTenant)).toEqual([`name${n}`]);
    }
  }
  expect(db.stats().loads).toBe(5);
});

test('a filter that one scope adds holds there, after others have filled the cache', async () => {
  const { db } = await openBookshop();
  const title = async (books) => (await books.findOne(bookId(1)))?.title;
  expect(await agreed(db, Book, title)).toBe('name1');
  for (const [entity, cond] of [
    [Book, { pages: 9 }],
    [Author, { age: 9 }],
  ]) {
    expect(
      await agreed(db, Book, title, (em) => em.addFilter({ name: 'own', entity, cond })),
    ).toBeUndefined();
  }
  expect(await agreed(db, Book, title)).toBe('name1');
});

test('a filter that reads ambient state is asked on every read', async () => {
  const viewer = new AsyncLocalStorage();
  const cond = () => (viewer.getStore() === 'admin' ? {} : { closed: false });
  const { db, orm } = await openBookshop();
  orm.em.addFilter({ name: 'visible', entity: Publisher, cond, args: false });
  const name = async (publishers) => (await publishers.findOne('p2'))?.name;
  for (const [who, expected] of [
    ['admin', 'name2'],
    ['guest', undefined],
    ['admin', 'name2'],
  ]) {
    expect(await viewer.run(who, () => agreed(db, Publisher, name))).toBe(expected);
  }
});

const Note = defineEntity({
  name: 'Note',
  schema: '*',
  properties: { id: p.integer().primary(), text: p.string(), tag: p.string() },
});

async function serveTenants(ormOptions = {}) {
  const { url, sql } = await createDatabase();
  // The columns are in different orders, as happens when migrations reach tenants at different times.
  await sql(`create schema a; create table a.note (id int primary key, text text, tag text); insert into a.note values (1, 'of a', 'x');
             create schema b; create table b.note (id int primary key, tag text, text text); insert into b.note values (1, 'x', 'of b');
             create table note (like a.note including all); insert into note values (1, 'of public', 'x')`);
  const watch = [Note, { entity: Note, schema: 'a' }, { entity: Note, schema: 'b' }];
  return {
    sql,
    ...(await startService(url, { entities: [Note], watch, ormOptions, maxStalenessMs: 60_000 })),
  };
}

test("nothing crosses between schemas, and one schema's writes leave the others cached", async () => {
  const { db, orm, sql } = await serveTenants();
  const text = (options?) => async (notes) => (await notes.findOne(1, options)).text;
  expect(await agreed(db, Note, text())).toBe('of public');
  expect(await agreed(db, Note, text({ schema: 'a' }))).toBe('of a');
  expect(await agreed(db, Note, text(), undefined, { schema: 'b' })).toBe('of b');
  await sql(`update b.note set text = 'newer'`);
  await db.sync();
  expect(await agreed(db, Note, text(), (em) => (em.schema = 'b'))).toBe('newer');

  await text()(db.repository(Note).plain);
  orm.em.schema = 'a';
  expect(await text()(db.repository(Note).plain)).toBe('of a');
  expect(db.stats().loads).toBe(4);
});

test("what an onQuery hook does for a caller is in the key, and it runs only in the caller's context", async () => {
  const tenant = new AsyncLocalStorage();
  const onQuery = (sql) =>
    sql.includes('from "note"') ? sql.replace('"note"', `${tenant.getStore().schema}."note"`) : sql;
  const { db } = await serveTenants({ onQuery });
  const text = (schema) =>
    tenant.run({ schema }, () => agreed(db, Note, async (notes) => (await notes.findOne(1)).text));
  expect(await Promise.all([text('a'), text('b')])).toEqual(['of a', 'of b']);
  expect([await text('public'), await text('a')]).toEqual(['of public', 'of a']);
  expect(db.stats().loads).toBe(3);
});

test('row-level security and session settings are never cached', async () => {
  const Secret = defineEntity({
    name: 'Secret',
    properties: { id: p.integer().primary(), tenant: p.string() },
  });
  const role = uniqueName('tenant');
  const { db, write } = await serve([Secret], `insert into secret values (1, 'a'), (2, 'b')`);
  const ids = async (secrets) => (await secrets.find({}, { orderBy: { id: 'asc' } })).map(({ id }) => id);
  const as = (tenant) =>
    agreed(db, Secret, ids, undefined, { session: { role, variables: { 'app.tenant': tenant } } });
  expect(await agreed(db, Secret, ids)).toEqual([1, 2]);
  await write(`create role ${role}`);
  await expect(as('a')).rejects.toThrow('permission denied');

  await write(`grant select on secret to ${role}; alter table secret enable row level security;
               create policy own on secret using (tenant = current_setting('app.tenant'))`);
  expect([await as('a'), await as('b'), await agreed(db, Secret, ids)]).toEqual([[1], [2], [1, 2]]);
  expect(db.stats().bypasses).toEqual({ 'session-context': 9, 'row-security': 4 });
});

test('load hooks run on every hit, even one that was registered after the fill', async () => {
  const { db, orm } = await openBookshop();
  const name = async (authors) => (await authors.findOne(1)).name;
  expect(await agreed(db, Author, name)).toBe('name1');
  let mask;
  orm.em.getEventManager().registerSubscriber({ onLoad: ({ entity }) => void (entity.name = mask) });
  for (mask of ['***', '###'])
    expect(await agreed(db, Author, name, undefined, { onUnsaved: 'discard' })).toBe(mask);
  expect(db.stats().loads).toBe(1);
});
