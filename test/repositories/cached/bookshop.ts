import { defineEntity, p } from '@mikro-orm/postgresql';
import { createDatabase } from '../../support/database.ts';
import { startService } from '../../support/service.ts';

// One of each kind of key, relation and inheritance.

const Address = defineEntity({
  name: 'Address',
  embeddable: true,
  properties: { city: p.string().nullable(), floor: p.integer().nullable() },
});

export const Publisher = defineEntity({
  name: 'Publisher',
  properties: {
    code: p.string().primary(),
    name: p.string(),
    closed: p.boolean(),
    books: () => p.oneToMany(Book).mappedBy('publisher').orderBy({ id: 'asc' }),
  },
  filters: { open: { cond: { closed: false } } },
});

export const Author = defineEntity({
  name: 'Author',
  properties: {
    id: p.integer().primary(),
    name: p.string(),
    age: p.integer().nullable(),
    address: () => p.embedded(Address),
    mentor: () => p.manyToOne(Author).nullable().deleteRule('set null'),
    books: () => p.oneToMany(Book).mappedBy('author').orderBy({ id: 'asc' }),
    pets: () => p.oneToMany(Pet).mappedBy('owner').orderBy({ id: 'asc' }),
  },
  filters: { olderThan: { cond: ({ age }) => ({ age: { $gt: age } }) } },
});

export const Book = defineEntity({
  name: 'Book',
  properties: {
    id: p.uuid().primary(),
    title: p.string(),
    pages: p.integer(),
    details: p.json().nullable(),
    words: p.array(),
    author: () => p.manyToOne(Author).ref().deleteRule('cascade').updateRule('cascade'),
    publisher: () => p.manyToOne(Publisher).nullable().deleteRule('set null').updateRule('cascade'),
    tags: () => p.manyToMany(Tag).inversedBy('books').orderBy({ id: 'asc' }),
    editions: () => p.oneToMany(Edition).mappedBy('book').orderBy({ number: 'asc' }),
  },
});

export const Tag = defineEntity({
  name: 'Tag',
  properties: {
    id: p.bigint().primary(),
    name: p.string(),
    uses: p
      .integer()
      .formula((columns) => `(select count(*)::int from book_tags t where t.tag_id = ${columns.id})`),
    books: () => p.manyToMany(Book).mappedBy('tags').orderBy({ id: 'asc' }),
  },
});

export const Edition = defineEntity({
  name: 'Edition',
  properties: {
    book: () => p.manyToOne(Book).primary().deleteRule('cascade'),
    number: p.integer().primary(),
    copies: p.integer(),
  },
});

export const Review = defineEntity({
  name: 'Review',
  properties: {
    id: p.integer().primary(),
    stars: p.integer(),
    edition: () => p.manyToOne(Edition).deleteRule('cascade').updateRule('cascade'),
  },
});

export const Pet = defineEntity({
  name: 'Pet',
  discriminatorColumn: 'kind',
  discriminatorValue: 'pet',
  properties: {
    id: p.integer().primary(),
    name: p.string(),
    owner: () => p.manyToOne(Author).deleteRule('cascade').updateRule('cascade'),
  },
});

export const Dog = defineEntity({
  name: 'Dog',
  extends: Pet,
  discriminatorValue: 'dog',
  properties: { tricks: p.integer().nullable() },
});

export const Payment = defineEntity({
  name: 'Payment',
  inheritance: 'tpt',
  properties: { id: p.integer().primary(), amount: p.integer() },
});

export const CardPayment = defineEntity({
  name: 'CardPayment',
  extends: Payment,
  properties: { network: p.string() },
});

export const entities = [
  Address,
  Publisher,
  Author,
  Book,
  Tag,
  Edition,
  Review,
  Pet,
  Dog,
  Payment,
  CardPayment,
];

export const bookId = (n) => `abcdef00-0000-4000-8000-${String(n).padStart(12, '0')}`;
const BOOK_ID = `('abcdef00-0000-4000-8000-' || lpad(n::text, 12, '0'))::uuid`;

/** Rows 1 to 4 of everything. It adds what is missing, so it can be run again. */
export const STOCK = [
  `publisher (code, name, closed) select 'p' || n, 'name' || n, n = 2`,
  `author (id, name, age, address_city) select n, 'name' || n, n, 'name' || n`,
  `book (id, title, pages, details, words, author_id, publisher_code)
     select ${BOOK_ID}, 'name' || n, n, jsonb_build_object('rank', n), array['name' || n], (n + 1) / 2, 'p' || n`,
  `tag (id, name) select n, 'name' || n`,
  `book_tags (book_id, tag_id) select ${BOOK_ID}, (n + 1) / 2`,
  `edition (book_id, number, copies) select ${BOOK_ID}, 1, n`,
  `review (id, stars, edition_book_id, edition_number) select n, n, ${BOOK_ID}, 1`,
  `pet (id, name, owner_id, kind, tricks) select n, 'name' || n, n, case when n > 2 then 'dog' else 'pet' end, n`,
  `payment (id, amount) select n, n`,
  `card_payment (id, network) select (n + 1) / 2, 'name' || n`,
]
  .map((insert) => `insert into ${insert} from generate_series(1, 4) n on conflict do nothing`)
  .join(';');

/** A new database with these entities' tables and one service. `write` commits elsewhere and waits until it is seen. */
export async function serve(ownEntities, rows = '', options = {}) {
  const database = await createDatabase();
  const service = await startService(database.url, {
    entities: ownEntities,
    createSchema: true,
    // So that a slow machine neither times a read out nor turns a hit into a bypass.
    timeoutMs: 60_000,
    maxStalenessMs: 60_000,
    ...options,
  });
  const write = async (text) => {
    await database.sql(text);
    await service.db.sync();
  };
  await write(rows);
  /** The statements that the ORM logs while `work` runs. */
  const sqlOf = async (work) => {
    const before = service.queries.length;
    await work();
    return service.queries.slice(before);
  };
  return { ...database, ...service, write, sqlOf };
}

export const openBookshop = (options?) => serve(entities, STOCK, options);
