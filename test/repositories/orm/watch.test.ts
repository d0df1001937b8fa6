import { defineEntity, EntityCaseNamingStrategy, p } from '@mikro-orm/postgresql';
import { expect, test } from 'vitest';
import { createLeasehold } from '../../../src/index.ts';
import { coreOf } from '../../../repositories/core-access.ts';
import { createDatabase } from '../../support/database.ts';
import { startOrm, startService } from '../../support/service.ts';
import { Author, Book, CardPayment, Dog, entities, openBookshop, serve } from '../cached/bookshop.ts';

/** Each watched table, with the keys that its triggers record. */
function watched(db) {
  const tables = coreOf(db).engine.tables.all();
  return Object.fromEntries(tables.map(({ id, shape }) => [id, shape.keys.toSorted()]));
}

/** Shows that reads of row 1 are cached, and that `update` of its name evicts them. */
async function expectTracked({ db, sql }, entity, update) {
  const name = async () => (await db.repository(entity).findOne(1, { consistency: 'strict' })).name;
  expect([await name(), await name()]).toEqual(['old', 'old']);
  expect(db.stats().caches[`repository:${entity.name}`]).toMatchObject({ hits: 1, loads: 1 });
  await sql(update);
  expect(await name()).toBe('new');
}

const named = (name, more = {}, properties = {}) =>
  defineEntity({ name, ...more, properties: { id: p.integer().primary(), name: p.string(), ...properties } });

test('an entity brings its pivots, its hierarchy and its keys', async () => {
  const { db } = await openBookshop({
    watch: [Book, Dog, { entity: CardPayment, keys: ['amount', 'network'] }],
  });
  expect(watched(db)).toEqual({
    'public.book': ['author_id', 'id', 'publisher_code'],
    'public.book_tags': ['book_id', 'book_id,tag_id', 'tag_id'],
    'public.pet': ['id', 'owner_id'],
    'public.payment': ['amount', 'id'],
    'public.card_payment': ['id', 'network'],
  });
});

test('more keys are properties, paths or columns, and narrow what a write evicts', async () => {
  const { db, sqlOf, write } = await openBookshop({
    watch: [{ entity: Author, keys: ['address.city', ['name', 'age'], 'address_floor'] }],
  });
  expect(watched(db)['public.author']).toEqual([
    'address_city',
    'address_floor',
    'id',
    'mentor_id',
    'name,age',
  ]);
  const count = () => db.repository(Author).count({ address: { city: 'name1' } });
  await count();
  await write('update author set age = 9 where id = 2');
  expect(await sqlOf(count)).toEqual([]);
  await write(`update author set address_city = 'name1' where id = 2`);
  expect(await count()).toBe(2);
});

test('a table brings the keys of its constraints, unless it is given others', async () => {
  const { db } = await openBookshop({
    watch: [{ table: 'review' }, { table: 'public.tag', keys: ['name'] }],
  });
  expect(watched(db)).toEqual({
    'public.review': ['edition_book_id,edition_number', 'id'],
    'public.tag': ['name'],
  });
});

test('unique columns are keys, also in an embeddable, but not inside JSON or of an inexact type', async () => {
  const Badge = defineEntity({
    name: 'Badge',
    embeddable: true,
    properties: { serial: p.string().unique() },
  });
  const Member = named(
    'Member',
    { uniques: [{ properties: ['name', 'team'] }] },
    {
      team: p.integer(),
      email: p.string().unique(),
      score: p.decimal().unique(),
      badge: () => p.embedded(Badge),
      spare: () => p.embedded(Badge).object(),
    },
  );
  const { db } = await serve([Badge, Member]);
  expect(watched(db)).toEqual({ 'public.member': ['badge_serial', 'email', 'id', 'name,team'] });
});

test('odd names, schemas and naming strategies are followed', async () => {
  const MixedCase = named('MixedCase', {}, { parentRow: () => p.manyToOne(MixedCase).nullable() });
  const Odd = named('Odd', { tableName: "it's select", schema: 'Back Office' });
  const service = await serve(
    [MixedCase, Odd],
    `insert into shop."MixedCase" (id, name) values (1, 'old'); insert into "Back Office"."it's select" values (1, 'old')`,
    { ormOptions: { namingStrategy: EntityCaseNamingStrategy, schema: 'shop' } },
  );
  expect(watched(service.db)['shop."MixedCase"']).toEqual(['id', 'parentRow']);
  await expectTracked(service, MixedCase, `update shop."MixedCase" set name = 'new'`);
  await expectTracked(service, Odd, `update "Back Office"."it's select" set name = 'new'`);
});

test("an unqualified name is the table that the ORM's search path finds", async () => {
  const Item = named('Item');
  const { url, sql } = await createDatabase();
  await sql(`create schema first; create schema second; create table public.item (id int primary key, name text);
             create table second.item (like public.item including all); insert into second.item values (1, 'old')`);
  const ormOptions = { driverOptions: { options: '-c search_path=first,second,public' } };
  const { db } = await startService(url, { entities: [Item], ormOptions });
  expect(Object.keys(watched(db))).toEqual(['second.item']);
  await expectTracked({ db, sql }, Item, `update second.item set name = 'new'`);

  const other = await startService(url, { entities: [Item], ormOptions, watch: [{ table: 'public.item' }] });
  await other.db.repository(Item).findOne(1);
  expect(other.db.stats().bypasses).toEqual({ 'unwatched-table': 1 });
});

test('a bad item is refused with a remedy', async () => {
  const Report = defineEntity({
    name: 'Report',
    expression: 'select 1 as n',
    properties: { n: p.integer() },
  });
  const { url, sql } = await openBookshop({ watch: [] });
  await sql('create view seniors as select * from author');
  const { orm } = await startOrm(url, { entities: [...entities, Report] });
  const cases = [
    [Author, 'INVALID_OPTION', 'a list of entities'],
    [[undefined], 'INVALID_ARGUMENT', 'not an entity'],
    [[{}], 'INVALID_ARGUMENT', 'not an entity'],
    [[42], 'INVALID_ARGUMENT', '42 is not an entity'],
    [['author'], 'INVALID_ARGUMENT', '{ table }'],
    [[class Stranger {}], 'INVALID_ARGUMENT', 'Stranger is not an entity'],
    [[Report], 'CANNOT_WATCH', 'Watch the tables that it reads'],
    [[{ entity: Author, key: ['name'] }], 'INVALID_OPTION', 'key'],
    [[{ entity: Author, table: 'author' }], 'INVALID_OPTION', 'entity'],
    [[{ entity: Author, keys: 'name' }], 'INVALID_OPTION', 'a list of column names'],
    [[{ entity: Author, keys: [[]] }], 'INVALID_OPTION', 'a list of column names'],
    [[{ entity: Author, keys: ['nickname'] }], 'CANNOT_WATCH', 'no column "nickname"'],
    [[{ entity: Author, notify: 'no' }], 'INVALID_OPTION', 'true or false'],
    [[{ entity: Author, schema: '*' }], 'INVALID_OPTION', 'one schema'],
    [[{ table: 'a.b.c' }], 'INVALID_ARGUMENT', 'schema.name'],
    [[{ table: "absent'; --?" }], 'CANNOT_WATCH', 'does not exist'],
    [[{ table: 'seniors' }], 'CANNOT_WATCH', 'view'],
  ];
  for (const [watch, code, words] of cases) {
    await expect
      .soft(createLeasehold({ orm, watch }), words)
      .rejects.toMatchObject({ code, message: expect.stringContaining(words) });
  }
});
