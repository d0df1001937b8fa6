import { defineEntity, p, Type } from '@mikro-orm/postgresql';
import { expect, test } from 'vitest';
import { Author, Book, bookId, openBookshop, serve } from './bookshop.ts';
import { describeManaged } from './describe-result.ts';
import { Money, Owner, Sample, SAMPLE_ROWS, sampleEntities } from './sample.ts';

const openSamples = () => serve(sampleEntities, SAMPLE_ROWS);

test('a miss and a hit have the values and types of an uncached read', async () => {
  const { db, orm, sqlOf } = await openSamples();
  const samples = db.repository(Sample);
  for (const id of [1, 2]) {
    const expected = describeManaged(await orm.em.fork().findOne(Sample, id));
    expect(describeManaged(await samples.findOne(id))).toStrictEqual(expected);
    const hit = async () => expect(describeManaged(await samples.findOne(id))).toStrictEqual(expected);
    expect(await sqlOf(hit)).toEqual([]);
  }
  expect(await samples.findOne(1)).toMatchObject({
    secret: 'hidden',
    day: '2024-02-29',
    at: new Date('2024-02-29T22:30:00.123Z'),
    big: 9007199254740993n,
    exact: '1.50',
    bytes: Buffer.from([0, 255]),
    words: ['a,b', ''],
    price: new Money(250),
  });
});

test('after a hit a flush writes nothing, and an edit writes its column alone', async () => {
  const { db, sqlOf } = await openSamples();
  const read = () => db.repository(Sample).findOneOrFail(1, { populate: ['owner.samples'] });
  await read();
  await db.scope(async ({ em }) => {
    let sample;
    expect(await sqlOf(async () => ((sample = await read()), em.flush()))).toEqual([]);
    sample.settings.list.push(3);
    const updates = (await sqlOf(() => em.flush())).filter((line) => line.includes('update'));
    expect(updates).toEqual([
      expect.stringContaining('update "sample" set "settings" = ?, "version" = ? where'),
    ]);
  });
  expect((await read()).settings.list).toEqual([1, 2, 3]);
});

test('what one caller mutates nobody else sees, even after a shared load', async () => {
  const { db, orm } = await openSamples();
  const read = () => db.repository(Sample).find({ id: 1 });
  const expected = describeManaged(await orm.em.fork().find(Sample, { id: 1 }));
  const spoil = (list) => {
    const sample = list.pop();
    sample.at.setFullYear(1999);
    sample.bytes.fill(7);
    sample.words.push('more');
    sample.settings.list.length = 0;
    sample.stops[0].city = 'Nowhere';
  };

  const [first, second] = await Promise.all([read(), read()]);
  spoil(first);
  spoil(await read());
  expect(describeManaged(second)).toEqual(expected);
  expect(describeManaged(await read())).toEqual(expected);
  expect(db.stats().loads).toBe(1);
});

test("the filling scope's edits and loaded relations stay out of the cache", async () => {
  const { db, sqlOf } = await openBookshop();
  const authors = db.repository(Author);
  await db.scope(
    async ({ em }) => {
      const author = await em.findOneOrFail(Author, 1, { populate: ['books'] });
      author.name = 'unsaved';
      expect(await authors.find({ id: 1 })).toEqual([author]);
      expect(author.name).toBe('unsaved');
      expect(await authors.plain.find({ id: 1 })).toMatchObject([{ name: 'name1' }]);
    },
    { onUnsaved: 'discard' },
  );

  const elsewhere = async () => {
    const [author] = await authors.find({ id: 1 });
    expect([author.name, author.books.isInitialized()]).toEqual(['name1', false]);
    expect((await authors.plain.find({ id: 1 }))[0]).not.toHaveProperty('books');
  };
  expect(await sqlOf(elsewhere)).toEqual([]);
});

test('narrow and wide reads each get their fields, and erase nothing', async () => {
  const { db } = await openBookshop();
  const books = db.repository(Book);
  const narrow = () => books.find(bookId(1), { fields: ['title'] });
  const wide = () => books.findOne(bookId(1));
  await wide();
  expect((await narrow())[0].pages).toBeUndefined();
  const { loads } = db.stats();

  for (const [first, second] of [
    [narrow, wide],
    [wide, narrow],
  ]) {
    await db.scope(
      async () => {
        const [book] = [await first()].flat();
        book.title = 'edited';
        expect([await second()].flat()[0]).toBe(book);
        expect(book).toMatchObject({ title: 'edited', pages: 1 });
      },
      { onUnsaved: 'discard' },
    );
  }
  expect(db.stats().loads).toBe(loads);
});

test('a missing row, an empty list and a zero count are cached until the row appears', async () => {
  const { db, sqlOf, write } = await openSamples();
  const owners = db.repository(Owner);
  const read = () =>
    Promise.all([
      owners.findOne(9),
      owners.find({ name: 'new' }),
      owners.count({ id: 9 }),
      owners.plain.findOne(9),
    ]);
  expect(await read()).toEqual([null, [], 0, null]);
  expect(await sqlOf(read)).toEqual([]);
  await write(`insert into owner values (9, 'new')`);
  expect(await read()).toMatchObject([{ id: 9 }, [{ id: 9 }], 1, { id: 9 }]);
});

test('conditions that JSON spells alike are different queries', async () => {
  const { db, orm } = await openSamples();
  const samples = db.repository(Sample);
  const pairs = [
    [{ secret: /^hid/ }, { secret: /^other/ }],
    [{ settings: { n: 1 } }, { settings: { n: '1.0' } }],
    [{ big: 9007199254740993n }, { big: 9007199254740992n }],
    [{ secret: undefined }, {}],
    [{ ratio: null }, { ratio: 'NaN' }],
  ];
  for (const pair of pairs) {
    const found = [];
    for (const where of pair) {
      const ids = async (reading) => (await reading).map(({ id }) => id).toSorted();
      const expected = await ids(orm.em.fork().find(Sample, { ...where }));
      expect(await ids(samples.find({ ...where }))).toEqual(expected);
      expect(await ids(samples.plain.find({ ...where }))).toEqual(expected);
      found.push(expected);
    }
    expect(found[0]).not.toEqual(found[1]);
  }
});

test('a key of a custom type is converted on every hit', async () => {
  class Prefixed extends Type {
    convertToDatabaseValue = (value) => Number(String(value).replace('ticket-', ''));
    convertToJSValue = (value) => `ticket-${String(value).replace('ticket-', '')}`;
    getColumnType = () => 'int';
  }
  const Ticket = defineEntity({
    name: 'Ticket',
    properties: { id: p.type(Prefixed).primary(), seat: p.integer() },
  });
  const { db, write } = await serve([Ticket], 'insert into ticket values (1, 10), (2, 20)');
  const tickets = db.repository(Ticket);
  expect(await tickets.findOne('ticket-1')).toMatchObject({ id: 'ticket-1', seat: 10 });
  expect(await tickets.findOne('ticket-2')).toMatchObject({ id: 'ticket-2', seat: 20 });
  await write('update ticket set seat = 21 where id = 2');
  await db.scope(async () => {
    const ticket = await tickets.findOne('ticket-2');
    expect(ticket.seat).toBe(21);
    expect(await tickets.findOne('ticket-2')).toBe(ticket);
  });
});
