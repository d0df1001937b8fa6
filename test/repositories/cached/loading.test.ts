import { DriverException, LockMode, NotFoundError } from '@mikro-orm/postgresql';
import { expect, test } from 'vitest';
import { connect } from '../../support/database.ts';
import { Author, Book, bookId, CardPayment, Dog, Edition, openBookshop, Publisher } from './bookshop.ts';

const times = (count, work) => Array.from({ length: count }, (_, at) => work(at));

test('concurrent misses by primary key are one query', async () => {
  const { db, sqlOf } = await openBookshop();
  const cases = [
    [Author, (n) => n, (author) => author.id],
    [Book, bookId, (book) => book.pages],
    [Publisher, (n) => `p${n}`, (publisher) => Number(publisher.code[1])],
    [Edition, (n) => [bookId(n), 1], (edition) => edition.copies],
  ];
  for (const [entity, keyOf, numberOf] of cases) {
    const repository = db.repository(entity);
    let found;
    const sql = await sqlOf(async () => {
      found = await Promise.all(times(50, (n) => (n % 2 ? repository : repository.plain).findOne(keyOf(n))));
    });
    expect(sql, entity.name).toEqual([expect.stringContaining(' union all ')]);
    expect(found.map((row) => row && numberOf(row))).toEqual(times(50, (n) => (n >= 1 && n <= 4 ? n : null)));
  }
  for (const entity of [Dog, CardPayment]) {
    expect(await sqlOf(() => Promise.all(times(5, (n) => db.repository(entity).findOne(n))))).toHaveLength(1);
  }
});

test("a malformed key fails with MikroORM's error, and fails no other caller", async () => {
  const { db, orm } = await openBookshop();
  const books = db.repository(Book);
  await books.findOne(bookId(1));
  const expected = await orm.em
    .fork()
    .findOne(Book, 'nonsense')
    .catch((error) => error);
  const [bad, good] = await Promise.allSettled([books.findOne('nonsense'), books.findOne(bookId(2))]);
  expect(bad.reason).toBeInstanceOf(DriverException);
  expect(bad.reason).toMatchObject({ name: expected.name, code: '22P02' });
  expect(good.value.title).toBe('name2');
  await expect(books.findOneOrFail(bookId(9))).rejects.toBeInstanceOf(NotFoundError);
  await expect(books.plain.findOneOrFail(bookId(9))).rejects.toBeInstanceOf(NotFoundError);
});

test('200 readers share one failed load, and the next read tries again', async () => {
  const { db, sqlOf, write } = await openBookshop();
  const read = () => db.repository(Author).find({ age: 1 }, { fields: ['name'], orderBy: { name: 'asc' } });
  await write('alter table author alter age type text');
  let outcomes;
  expect(await sqlOf(async () => (outcomes = await Promise.allSettled(times(200, read))))).toHaveLength(1);
  expect(outcomes.map(({ reason }) => reason?.code)).toEqual(times(200, () => '42883'));
  expect(db.stats().entries).toBe(0);

  await write('alter table author alter age type int using age::int');
  expect(await sqlOf(async () => (outcomes = await Promise.all(times(200, read))))).toHaveLength(1);
  expect(new Set(outcomes.map(([author]) => author)).size).toBe(200);
});

test("a caller's signal ends its own wait, and not the load that it shares", async () => {
  const { db, url } = await openBookshop();
  const authors = db.repository(Author);
  await authors.findOne(2);
  await authors.plain.findOne(2);
  const { sql } = await connect(url);
  await sql('begin; lock author');

  const controller = new AbortController();
  const { signal } = controller;
  const impatient = db.scope(() => authors.findOne(1), { signal });
  const patient = authors.findOne(1);
  await expect
    .poll(() => sql(`select from pg_locks where relation = 'author'::regclass and not granted`))
    .toHaveLength(1);
  controller.abort(new Error('gave up'));
  await expect(impatient).rejects.toThrow('gave up');
  await sql('commit');
  expect((await patient).name).toBe('name1');
  await expect(db.scope(() => authors.plain.findOne(2), { signal })).rejects.toThrow('gave up');
});

test('a locking read takes its lock, and a transaction sees its own writes and caches none', async () => {
  const { db, sql, sqlOf } = await openBookshop();
  const authors = db.repository(Author);
  const names = async () => [(await authors.find({ id: 1 }))[0].name, (await authors.plain.findOne(1)).name];
  await names();

  const rolledBack = db.transaction(async ({ em }) => {
    await authors.findOne(2, { lockMode: LockMode.PESSIMISTIC_WRITE });
    await expect(sql('select from author where id = 2 for update nowait')).rejects.toMatchObject({
      code: '55P03',
    });
    await em.nativeUpdate(Author, { id: [1, 3] }, { name: 'uncommitted' });
    expect(await names()).toEqual(['uncommitted', 'uncommitted']);
    expect((await authors.findOne(3)).name).toBe('uncommitted');
    throw new Error('undo');
  });
  await expect(rolledBack).rejects.toThrow('undo');

  expect(await sqlOf(async () => expect(await names()).toEqual(['name1', 'name1']))).toEqual([]);
  expect((await authors.findOne(3)).name).toBe('name3');
  await expect(authors.findOne(1, { lockMode: LockMode.PESSIMISTIC_WRITE })).rejects.toThrow(
    'transaction is required',
  );
  expect(db.stats().bypasses).toEqual({ transaction: 4, locking: 1 });
});

test('nothing of an old snapshot or of a rolled-back savepoint enters the cache', async () => {
  const { db, orm, write } = await openBookshop();
  const authors = db.repository(Author);
  const name = async (id) => (await authors.plain.findOne(id)).name;
  await db.transaction(
    async () => {
      await authors.count();
      await write(`update author set name = 'newer' where id = 1`);
      expect([await name(1), (await authors.findOne(1)).name]).toEqual(['name1', 'name1']);
      const savepoint = orm.em.transactional(async (em) => {
        await em.nativeUpdate(Author, 2, { name: 'undone' });
        expect(await name(2)).toBe('undone');
        throw new Error('undo');
      });
      await expect(savepoint).rejects.toThrow('undo');
    },
    { isolationLevel: 'repeatable read' },
  );
  expect(db.stats().entries).toBe(0);
  expect([await name(1), await name(2)]).toEqual(['newer', 'name2']);
});

test("MikroORM's result cache is never used, and is refused as a global setting", async () => {
  const { db, write } = await openBookshop();
  const read = async () => (await db.repository(Author).findOne(1, { cache: 60_000 })).name;
  await read();
  await write(`update author set name = 'newer'`);
  expect(await read()).toBe('newer');
  await expect(openBookshop({ ormOptions: { resultCache: { global: true } } })).rejects.toMatchObject({
    code: 'INVALID_OPTION',
  });
});
