import { expect, test } from 'vitest';
import { Animal, Dog, Invoice, Item, Money, Note, Order, startShop, Step, Tag } from '../save/shop.ts';
import { Author, codeOf, notFailingWith, startBlog } from '../scopes/blog.ts';

const idsOf = (rows) => rows.map(({ id }) => id);

test('rows are found by key, in any of its spellings', async () => {
  const { db } = await startShop();
  await db.mirror([Tag, Step]).read((view) => {
    expect(idsOf(view.all(Tag))).toEqual([1, 2, 3]);
    for (const key of [2, '2', 2n]) expect(view.get(Tag, key)).toEqual({ id: 2, name: 'green' });
    for (const key of [9, undefined, null, [1, 2], { $gt: 0 }]) expect(view.get(Tag, key)).toBeUndefined();
    for (const key of [[1, 2], { position: 2, order: 1 }])
      expect(view.get(Step, key)).toEqual({ order: 1, position: 2, name: 'ship' });
    expect(view.get(Step, [2, 1])).toBeUndefined();
  });
});

test('rows are found by declared index', async () => {
  const { db, orders } = await startShop();
  const first = await orders.findOne(1);
  const mirror = db.mirror([
    { entity: Item, indexes: ['order', ['name', 'order']] },
    { entity: Order, indexes: ['total', 'placedAt', 'invoice', 'details'] },
  ]);
  await mirror.read((view) => {
    const find = (entity, where) => idsOf(view.find(entity, where));
    expect([find(Item, { order: 1 }), find(Item, { order: first }), find(Item, { order: 2 })]).toEqual([
      [1, 2],
      [1, 2],
      [],
    ]);
    expect(find(Item, { order: 1, name: 'ink' })).toEqual([2]);
    expect([find(Order, { total: new Money(250) }), find(Order, { total: new Money(1) })]).toEqual([[1], []]);
    expect(find(Order, { placedAt: new Date('2020-01-02Z') })).toEqual([1]);
    expect([find(Order, { invoice: null }), find(Order, { invoice: undefined })]).toEqual([[2], []]);
    expect(find(Order, { details: { other: true, names: ['wrap'] } })).toEqual([]);
  });
});

test("a row has its own table's columns, unfiltered, and nobody can change it", async () => {
  const { db, sql } = await startShop();
  await sql("update note set text = 'hidden'");
  await db.sync();
  const mirror = db.mirror([Order, Invoice, Note, Animal, Dog]);
  await mirror.read((view) => {
    const order = view.get(Order, 1);
    expect(() => (order.label = 'x')).toThrow(TypeError);
    expect(() => order.details.gifts.push('x')).toThrow(TypeError);
    expect(() => view.all(Order).pop()).toThrow(TypeError);
    order.placedAt.setTime(0);
    order.total.cents = 0;
    expect(order).toEqual({
      id: 1,
      label: 'one',
      version: 1,
      total: new Money(250),
      details: { gifts: ['wrap'], rush: true },
      placedAt: new Date('2020-01-02Z'),
      address: { city: 'Oslo', street: 'Main' },
      invoice: 1,
    });
    expect(view.all(Invoice)).toEqual([{ id: 1, number: 'A-1' }]);
    expect(idsOf(view.all(Note))).toEqual([1, 2]);
    expect(view.all(Animal)).toMatchObject([{ breed: 'lab' }, { lives: 9 }]);
    expect(idsOf(view.all(Dog))).toEqual([1]);
  });
});

test('a pivot table is mirrored through its entity', async () => {
  const { db, orm } = await startShop();
  const { pivotEntity } = orm.getMetadata(Order).properties.tags;
  const links = await db.mirror(pivotEntity).read((view) => view.all(pivotEntity));
  expect(links.map(Object.values)).toEqual([
    [1, 1],
    [1, 2],
  ]);
});

test('a table past maxRows is refused for as long as it is, and never cut short', async () => {
  const { db, sql } = await startBlog();
  const mirror = db.mirror(Author, { maxRows: 2 });
  const count = () => mirror.read((view) => view.all(Author).length, { consistency: 'strict' });
  expect(await count()).toBe(2);
  await sql("insert into author (name) values ('cy')");
  await expect(count()).rejects.toMatchObject({
    code: 'MIRROR_TOO_LARGE',
    message: expect.stringContaining('Author'),
  });
  expect(await codeOf(db.transaction(count))).toBe('MIRROR_TOO_LARGE');
  await sql("delete from author where name = 'cy'");
  expect(await count()).toBe(2);
});

test('a mirror watches its tables by itself, even when first read in a transaction that wrote them', async () => {
  const { db, sql, authors } = await startBlog({ watch: [] });
  let mirror;
  const name = (options) => mirror.read((view) => view.get(Author, 1).name, options);
  await db.transaction(async () => {
    await authors.nativeUpdate(1, { name: 'Ada' });
    mirror = db.mirror(Author);
    expect(await name()).toBe('Ada');
  });
  expect([await name(), await name({ consistency: 'strict' })]).toEqual(['Ada', 'Ada']);
  expect(db.stats().hits).toBe(1);
  await sql("update author set name = 'ADA'");
  await expect.poll(name).toBe('ADA');
});

test('bad input is refused', async () => {
  const { db } = await startShop();
  const mirror = db.mirror(Tag);
  const index = (name) => () => db.mirror({ entity: Order, indexes: [name] });
  const options = {
    maxRows: () => db.mirror(Tag, { maxRows: 0 }),
    misspelt: () => db.mirror({ entity: Tag, index: ['name'] }),
    unknownProperty: index('nothing'),
    collection: index('items'),
    embeddable: index('address'),
    readOption: () => mirror.read(() => {}, { strict: true }),
  };
  const calls = {
    empty: () => db.mirror([]),
    notAnEntity: () => db.mirror(Money),
    notMirrored: () => mirror.read((view) => view.all(Order)),
    noIndex: () => mirror.read((view) => view.find(Tag, { name: 'red' })),
    incomparable: () => mirror.read((view) => view.get(Tag, new Money(1))),
  };
  expect(await notFailingWith('INVALID_OPTION', options)).toEqual({});
  expect(await notFailingWith('INVALID_ARGUMENT', calls)).toEqual({});
  await db.close();
  expect(await codeOf(mirror.read(() => {}))).toBe('CLOSED');
});
