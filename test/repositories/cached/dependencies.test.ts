import { defineEntity, p, raw } from '@mikro-orm/postgresql';
import { expect, test } from 'vitest';
import { createDatabase } from '../../support/database.ts';
import { startService } from '../../support/service.ts';
import {
  Author,
  Book,
  bookId,
  CardPayment,
  Dog,
  Edition,
  entities,
  openBookshop,
  Publisher,
  Tag,
} from './bookshop.ts';

test("a write to row 2 leaves row 1 cached, whatever the key's type", async () => {
  const { db, sqlOf, write } = await openBookshop();
  const cases = [
    [Author, (n) => n, 'name', (n) => `author set name = 'new' where id = ${n}`],
    [Book, bookId, 'title', (n) => `book set title = 'new' where id = '${bookId(n)}'`],
    [Publisher, (n) => `p${n}`, 'name', (n) => `publisher set name = 'new' where code = 'p${n}'`],
    [Tag, BigInt, 'name', (n) => `tag set name = 'new' where id = ${n}`],
    [
      Edition,
      (n) => ({ book: bookId(n), number: 1 }),
      'copies',
      (n) => `edition set copies = 99 where book_id = '${bookId(n)}'`,
    ],
    [Dog, (n) => n + 2, 'name', (n) => `pet set name = 'new' where id = ${n + 2}`],
    [CardPayment, (n) => n, 'amount', (n) => `payment set amount = 99 where id = ${n}`],
    [CardPayment, (n) => n, 'network', (n) => `card_payment set network = 'new' where id = ${n}`],
  ];
  for (const [entity, keyOf, property, update] of cases) {
    const repository = db.repository(entity);
    const read = async (n) => [
      (await repository.findOne(keyOf(n)))[property],
      (await repository.plain.findOne(keyOf(n)))[property],
    ];
    await read(1);
    const [before] = await read(2);
    await write(`update ${update(2)}`);
    expect(await sqlOf(() => read(1)), entity.name).toEqual([]);
    expect(await read(2), entity.name).not.toContain(before);
  }
});

test('a list by foreign key is evicted only by rows that enter, leave or change in it', async () => {
  const { db, sqlOf, write } = await openBookshop();
  const titles = async () =>
    (await db.repository(Book).find({ author: 1 }, { orderBy: { id: 'asc' } })).map(({ title }) => title);
  await titles();
  await write(`update book set pages = 9 where author_id = 2`);
  expect(await sqlOf(titles)).toEqual([]);
  await write(`update book set author_id = 1 where title = 'name3'`);
  expect(await titles()).toEqual(['name1', 'name2', 'name3']);
  await write(`update book set author_id = 2 where title = 'name1'`);
  expect(await titles()).toEqual(['name2', 'name3']);
});

test('a key that SQL finds equal to another spelling is evicted all the same', async () => {
  const cases = [
    ['int', '7', ['7', '007', ' 7 ', '+7']],
    ['bigint', '7', [7, 7n]],
    ['uuid', bookId(7), [bookId(7).toUpperCase(), bookId(7).replaceAll('-', ''), `{${bookId(7)}}`]],
    ['citext', 'Ada', ['ada', 'ADA']],
    ['char(5)', 'ab', ['ab', 'ab ']],
    ['numeric', '1.50', ['1.5', 1.5]],
    ['float8', '7', [7, '7.0']],
    ['date', '2024-02-01', ['2024-2-1']],
    ['text collate blind', 'Ada', ['ada']],
    ['text', 'a,b=c\\d"é', ['a,b=c\\d"é']],
    ['text', '\ufffd', ['\ud800']],
    ['text', '', ['']],
  ];
  const { url, sql } = await createDatabase();
  await sql(
    `create extension citext; create collation blind (provider = icu, locale = 'und-u-ks-level2', deterministic = false)`,
  );
  const keyed = [];
  for (const [at, [type]] of cases.entries()) {
    await sql(`create table keyed${at} (id ${type} primary key, n int)`);
    const properties = { id: p.type('any').primary(), n: p.integer() };
    keyed.push(defineEntity({ name: `Keyed${at}`, tableName: `keyed${at}`, properties }));
  }
  const { db } = await startService(url, { entities: keyed, maxStalenessMs: 60_000 });

  for (const [at, [type, stored, spellings]] of cases.entries()) {
    const read = () =>
      Promise.all(spellings.map(async (id) => (await db.repository(keyed[at]).findOne({ id }))?.n));
    await read();
    for (const n of [1, 2]) {
      await sql(`insert into keyed${at} values ($1, ${n}) on conflict (id) do update set n = ${n}`, [stored]);
      await db.sync();
      expect(await read(), type).toEqual(spellings.map(() => n));
    }
    const { loads } = db.stats();
    await read();
    expect(db.stats().loads, type).toBe(loads);
  }
});

const INDIRECT = {
  pivot: [(books) => books.count({ tags: 1 }), 'delete from book_tags', 'book_tags'],
  subquery: [
    (books) => books.count({ editions: { $some: { copies: 1 } } }),
    'update edition set copies = 1',
    'edition',
  ],
  filter: [
    (books) => books.count({}, { filters: { olderThan: { age: 1 } } }),
    'update author set age = 9',
    'author',
  ],
  'order-by': [
    async (books) => (await books.plain.find({}, { orderBy: [{ publisher: { name: 'asc' } }] }))[0].id,
    `update publisher set name = 'zzz' where code = 'p1'`,
    'publisher',
  ],
  'raw fragment': [
    (books) => books.count({ pages: raw('(select max(stars) from review)') }),
    'update review set stars = 9',
    'review',
  ],
  formula: [async (_, tags) => (await tags.plain.findOne(1n)).uses, 'delete from book_tags', 'book_tags'],
};

test.each(Object.keys(INDIRECT))(
  'a table reached only through a %s is tracked, or else not cached',
  async (way) => {
    const [read, change, table] = INDIRECT[way];
    const { db, url, sqlOf, write } = await openBookshop();
    const partly = await startService(url, { entities, watch: [{ table: 'book' }, { table: 'tag' }] });
    const readOn = (on) => read(on.repository(Book), on.repository(Tag));

    const before = await readOn(db);
    expect(await sqlOf(() => readOn(db))).toEqual([]);
    expect(await readOn(partly.db)).toEqual(before);
    await write(change);
    const after = await readOn(db);
    expect(after).not.toEqual(before);
    expect(await readOn(partly.db)).toEqual(after);
    expect(partly.db.stats().bypasses).toEqual({ 'unwatched-table': 2 });
    expect(partly.warnings).toEqual([
      expect.stringContaining(`reads ${table}, which is not in the watch option`),
    ]);
  },
);

test('a view is cached, and a function, the clock and chance never are', async () => {
  const Senior = defineEntity({
    name: 'Senior',
    view: true,
    expression: 'select id from author where age > 2',
    properties: { id: p.integer().primary() },
  });
  const { db, write } = await openBookshop({ entities: [...entities, Senior], watch: entities });
  await write(
    `create function written(author) returns bigint language sql as 'select count(*) from book where author_id = $1.id'`,
  );
  const authors = db.repository(Author);
  const read = () =>
    Promise.all([
      db.repository(Senior).count(),
      authors.count({ [raw((alias) => `written(${alias})`)]: 2 }),
      authors.count({ [raw((alias) => `${alias}.written`)]: 2 }),
    ]);
  expect(await read()).toEqual([2, 2, 2]);
  await write(`delete from book`);
  expect(await read()).toEqual([2, 0, 0]);

  for (const consistency of ['bounded', 'bypass']) {
    const { loads } = db.stats();
    const volatile = () => [
      authors.plain.find({}, { orderBy: { [raw('random()')]: 'asc' }, consistency }),
      authors.find({ [raw('extract(epoch from now())')]: { $gt: 0 } }, { consistency }),
    ];
    await Promise.all([...volatile(), ...volatile()]);
    expect(db.stats().loads - loads).toBe(4);
  }
  expect(db.stats()).toMatchObject({
    hits: 1,
    bypasses: { 'untrackable-sql': 8, requested: 4 },
  });
});
