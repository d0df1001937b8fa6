import { defineEntity, p, Type } from '@mikro-orm/postgresql';

// One of each kind of value.

export class Money {
  constructor(cents) {
    this.cents = cents;
  }
}

class MoneyType extends Type {
  convertToDatabaseValue(value) {
    return value instanceof Money ? value.cents : value;
  }
  convertToJSValue(value) {
    return typeof value === 'number' ? new Money(value) : value;
  }
  getColumnType() {
    return 'int';
  }
}

const Place = defineEntity({
  name: 'Place',
  embeddable: true,
  properties: { id: p.string(), city: p.string() },
});

export const Owner = defineEntity({
  name: 'Owner',
  properties: {
    id: p.integer().primary(),
    name: p.string(),
    samples: () => p.oneToMany(Sample).mappedBy('owner'),
  },
});

export const Sample = defineEntity({
  name: 'Sample',
  properties: {
    id: p.integer().primary(),
    secret: p.string().hidden().nullable(),
    day: p.date().nullable(),
    at: p.datetime().nullable(),
    big: p.bigint().nullable(),
    exact: p.decimal().precision(10).scale(2).nullable(),
    ratio: p.double().nullable(),
    bytes: p.blob().nullable(),
    words: p.array().nullable(),
    settings: p.json().nullable(),
    price: p.type(MoneyType).nullable(),
    home: () => p.embedded(Place).nullable(),
    office: () => p.embedded(Place).object().nullable(),
    stops: () => p.embedded(Place).array().nullable(),
    owner: () => p.manyToOne(Owner).nullable(),
    version: p.integer().version(),
  },
});

export const sampleEntities = [Place, Owner, Sample];

/** Sample 1 has every value, and sample 2 has none. */
export const SAMPLE_ROWS = `
  insert into owner values (1, 'ada');
  insert into sample (id) values (2);
  insert into sample (id, secret, day, at, big, exact, ratio, bytes, words, settings, price, home_id, home_city, office, stops, owner_id)
  values (1, 'hidden', '2024-02-29', '2024-03-01 00:30:00.123+02', 9007199254740993, 1.5, 0.1, '\\x00ff', array['a,b', ''],
    '{"id": "x", "n": 1, "list": [1, 2]}', 250, 'h', 'Oslo', '{"id": "o", "city": "Lima"}', '[{"id": "s", "city": "Pune"}]', 1)`;
