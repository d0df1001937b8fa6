import { expect, test } from 'vitest';
import { Dog, Item, Money, Order, startShop, Step } from '../save/shop.ts';

/** Each spelling, a write that must evict it, and one that must not. A whole-table dependency has no such write. */
const touch = (table, where) => `update ${table} set id = id where ${where}`;
const [ITEM_1, ITEM_2] = [touch('item', 'id = 1'), touch('item', 'id = 2')];
const NEW_ITEM = "insert into item (name, order_id) values ('x', 2)";
const step = (position) => `update step set name = 'x' where position = ${position}`;

test('every spelling of a dependency is evicted by its rows, and by no others where it names a key', async () => {
  const { db, sql, orders } = await startShop();
  const cases = {
    entity: [[Item, { id: 1 }], ITEM_1, ITEM_2],
    table: [['item', { id: 1 }], ITEM_1, ITEM_2],
    qualified: [['public.item', { id: 1 }], ITEM_1, ITEM_2],
    text: [[Item, { id: '01' }], ITEM_1, ITEM_2],
    bigint: [[Item, { id: 1n }], ITEM_1, ITEM_2],
    list: [[Item, { id: [77, 1] }], ITEM_1, ITEM_2],
    relation: [[Item, { order: 1 }], ITEM_1, NEW_ITEM],
    column: [[Item, { order_id: 1 }], ITEM_1, NEW_ITEM],
    keyAndMore: [[Item, { id: 1, name: 'pen' }], ITEM_1, ITEM_2],
    composite: [[Step, { position: 1, order: 1 }], step(1), step(2)],
    pivot: [
      ['order_tags', { order_id: 2 }],
      'insert into order_tags values (2, 1)',
      'insert into order_tags values (1, 3)',
    ],
    subclass: [[Dog, { id: 1 }], touch('animal', 'id = 1'), touch('animal', 'id = 2')],
    whole: [[Item], ITEM_2],
    notAKey: [[Item, { name: 'pen' }], ITEM_2],
    misspelt: [[Item, { idd: 1 }], ITEM_2],
    operator: [[Item, { id: { $gt: 1 } }], ITEM_2],
    undefinedValue: [[Item, { id: undefined }], ITEM_2],
    nullValue: [[Order, { invoice: null }], touch('"order"', 'id = 2')],
    entityValue: [[Item, { order: await orders.findOne(1) }], ITEM_1],
    customType: [[Order, { total: new Money(250) }], touch('"order"', 'id = 1')],
    movedAway: [[Item, { order: 1 }], 'update item set order_id = 2 where id = 1'],
    truncated: [[Item, { id: 1 }], 'truncate item'],
  };
  let loads = 0;
  const query = db.query({
    name: 'loads',
    load: (name, { dependsOn }) => (dependsOn(...cases[name][0]), ++loads),
  });
  const read = (name) => query.get(name, { consistency: 'strict' });
  for (const [name, [, evicts, spares = 'select']] of Object.entries(cases)) {
    const first = await read(name);
    await sql(spares);
    expect(await read(name), `${name} stays`).toBe(first);
    await sql(evicts);
    expect(await read(name), `${name} goes`).toBe(first + 1);
  }
});
