import { defineEntity, p, Type } from '@mikro-orm/postgresql';
import { startWith } from '../scopes/blog.ts';

export class Money {
  constructor(cents) {
    this.cents = cents;
  }
}

class MoneyType extends Type {
  convertToDatabaseValue = (value) => (value instanceof Money ? value.cents : value);
  convertToJSValue = (value) => (value == null || value instanceof Money ? value : new Money(value));
  getColumnType = () => 'int';
  toJSON = this.convertToDatabaseValue;
}

const Address = defineEntity({
  name: 'Address',
  embeddable: true,
  properties: { city: p.string(), street: p.string().nullable() },
});

export const Order = defineEntity({
  name: 'Order',
  properties: {
    id: p.integer().primary(),
    label: p.string(),
    version: p.integer().version(),
    total: p.type(MoneyType).nullable(),
    details: p.json().nullable(),
    placedAt: p.datetime().nullable(),
    address: () => p.embedded(Address).nullable(),
    invoice: () => p.oneToOne(Invoice).inversedBy('order').nullable().orphanRemoval(),
    items: () => p.oneToMany(Item).mappedBy('order').orphanRemoval().orderBy({ id: 'asc' }),
    notes: () => p.oneToMany(Note).mappedBy('order').orderBy({ id: 'asc' }),
    steps: () => p.oneToMany(Step).mappedBy('order').orphanRemoval().orderBy({ position: 'asc' }),
    tags: () => p.manyToMany(Tag).inversedBy('orders'),
  },
});

export const Invoice = defineEntity({
  name: 'Invoice',
  properties: {
    id: p.integer().primary(),
    number: p.string(),
    order: () => p.oneToOne(Order).mappedBy('invoice').nullable(),
  },
});

export const Item = defineEntity({
  name: 'Item',
  properties: {
    id: p.integer().primary(),
    name: p.string(),
    version: p.integer().version(),
    order: () => p.manyToOne(Order),
  },
});

export const Note = defineEntity({
  name: 'Note',
  properties: { id: p.integer().primary(), text: p.string(), order: () => p.manyToOne(Order).nullable() },
  filters: { visible: { cond: { text: { $ne: 'hidden' } }, default: true } },
});

export const Step = defineEntity({
  name: 'Step',
  properties: {
    order: () => p.manyToOne(Order).primary(),
    position: p.integer().primary(),
    name: p.string(),
  },
});

export const Tag = defineEntity({
  name: 'Tag',
  properties: {
    id: p.integer().primary(),
    name: p.string(),
    orders: () => p.manyToMany(Order).mappedBy('tags'),
  },
});

export const Animal = defineEntity({
  name: 'Animal',
  abstract: true,
  discriminatorColumn: 'kind',
  properties: { id: p.integer().primary(), kind: p.string(), name: p.string() },
});
export const Dog = defineEntity({
  name: 'Dog',
  extends: Animal,
  discriminatorValue: 'dog',
  properties: { breed: p.string() },
});
export const Cat = defineEntity({
  name: 'Cat',
  extends: Animal,
  discriminatorValue: 'cat',
  properties: { lives: p.integer() },
});

/** Order 1 has two of everything, and order 2 has nothing. */
export async function startShop(options = {}) {
  const shop = await startWith(
    [Order, Invoice, Item, Note, Step, Tag, Animal, Dog, Cat],
    `insert into invoice (number) values ('A-1');
     insert into "order" (label, total, details, placed_at, address_city, address_street, invoice_id)
       values ('one', 250, '{"gifts": ["wrap"], "rush": true}', '2020-01-02Z', 'Oslo', 'Main', 1);
     insert into "order" (label) values ('two');
     insert into item (name, order_id) values ('pen', 1), ('ink', 1);
     insert into note (text, order_id) values ('call', 1), ('ring', 1);
     insert into step (order_id, position, name) values (1, 1, 'pack'), (1, 2, 'ship');
     insert into tag (name) values ('red'), ('green'), ('blue');
     insert into order_tags (order_id, tag_id) values (1, 1), (1, 2);
     insert into animal (kind, name, breed, lives) values ('dog', 'fido', 'lab', null), ('cat', 'tom', null, 9)`,
    options,
  );
  const orders = shop.db.repository(Order);
  return {
    ...shop,
    orders,
    save: (object, entity = Order) => shop.db.transaction(() => shop.db.repository(entity).save(object)),
  };
}
