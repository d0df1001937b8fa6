import fc from 'fast-check';
import {
  Author,
  Book,
  bookId,
  CardPayment,
  Dog,
  Edition,
  Payment,
  Pet,
  Publisher,
  Review,
  STOCK,
  Tag,
} from './bookshop.ts';

// Few values, so that reads and writes keep meeting on the same rows.
const int = fc.integer({ min: 1, max: 5 });
const name = int.map((n) => `name${n}`);
const code = int.map((n) => `p${n}`);
const uuid = fc.tuple(int, fc.boolean()).map(([n, upper]) => (upper ? bookId(n).toUpperCase() : bookId(n)));
const intKey = fc.oneof(
  int,
  int.map(String),
  int.map((n) => `0${n}`),
);
const editionKey = fc.tuple(uuid, fc.integer({ min: 1, max: 2 }));

const PET = {
  key: intKey,
  order: ['id'],
  columns: { id: intKey, name, owner: int },
  toOne: { owner: 'Author' },
  populate: ['owner', 'owner.pets', 'owner.books'],
  fields: ['name', 'owner.name'],
};
const PAYMENT = { key: intKey, order: ['id'], columns: { id: intKey, amount: int }, fields: ['amount'] };

const SHAPES = {
  Author: {
    entity: Author,
    key: intKey,
    order: ['id'],
    columns: { id: intKey, name, age: int, mentor: int },
    special: [fc.record({ address: fc.record({ city: name }) })],
    toOne: { mentor: 'Author' },
    toMany: { books: 'Book', pets: 'Pet' },
    populate: [
      'mentor',
      'mentor.mentor',
      'books',
      'books.tags',
      'books.author',
      'books.publisher',
      'books:ref',
      'pets',
    ],
    fields: ['name', 'age', 'address', 'books.title', 'mentor.name'],
    sorts: [{ mentor: { name: 'desc' } }, { age: 'desc nulls last' }],
  },
  Book: {
    entity: Book,
    key: uuid,
    order: ['id'],
    columns: { id: uuid, title: name, pages: int, author: intKey, publisher: code },
    special: [
      int.map((rank) => ({ details: { rank: { $gte: rank } } })),
      name.map((word) => ({ words: { $contains: [word] } })),
      name.map((word) => ({ title: { $ilike: `%${word.slice(2).toUpperCase()}` } })),
      name.map((word) => ({ title: { $fulltext: word } })),
      int.map((tag) => ({ tags: tag })),
    ],
    toOne: { author: 'Author', publisher: 'Publisher' },
    toMany: { tags: 'Tag', editions: 'Edition' },
    populate: [
      'author',
      'author.books',
      'author.mentor',
      'publisher',
      'tags',
      'tags:ref',
      'tags.books',
      'editions',
    ],
    fields: ['title', 'details', 'author', 'author.name', 'tags.name'],
    sorts: [{ author: { name: 'asc' } }, { publisher: { name: 'desc' } }, { pages: 'desc' }],
  },
  Publisher: {
    entity: Publisher,
    key: code,
    order: ['code'],
    columns: { code, name, closed: fc.boolean() },
    toMany: { books: 'Book' },
    populate: ['books', 'books.author', 'books.editions'],
    fields: ['name', 'books.pages'],
  },
  Tag: {
    entity: Tag,
    key: fc.oneof(intKey, int.map(BigInt)),
    order: ['id'],
    columns: { id: int.map(BigInt), name, uses: int },
    toMany: { books: 'Book' },
    populate: ['books', 'books.author', 'books:ref'],
    fields: ['name', 'uses'],
    sorts: [{ uses: 'desc' }],
  },
  Edition: {
    entity: Edition,
    key: editionKey.map(([book, number]) => ({ book, number })),
    order: ['book', 'number'],
    columns: { book: uuid, number: int, copies: int },
    toOne: { book: 'Book' },
    populate: ['book', 'book.tags'],
    fields: ['copies'],
  },
  Review: {
    entity: Review,
    key: intKey,
    order: ['id'],
    columns: { id: intKey, stars: int },
    special: [
      fc.record({ edition: editionKey }),
      fc.record({ edition: fc.record({ $in: fc.tuple(editionKey, editionKey) }) }),
    ],
    toOne: { edition: 'Edition' },
    populate: ['edition', 'edition.book'],
    fields: ['stars', 'edition'],
  },
  Pet: { ...PET, entity: Pet },
  Dog: { ...PET, entity: Dog, columns: { ...PET.columns, tricks: int } },
  Payment: { ...PAYMENT, entity: Payment },
  CardPayment: { ...PAYMENT, entity: CardPayment, columns: { ...PAYMENT.columns, network: name } },
};

const keyed = (keys, value) =>
  fc.tuple(fc.constantFrom(...keys), value).map(([key, held]) => ({ [key]: held }));

function comparison(value) {
  return fc.oneof(
    { weight: 4, arbitrary: value },
    { weight: 2, arbitrary: keyed(['$in', '$in', '$nin'], fc.array(value, { maxLength: 3 })) },
    { weight: 2, arbitrary: keyed(['$eq', '$ne', '$gt', '$lte'], value) },
    { weight: 1, arbitrary: fc.constantFrom(null, { $ne: null }) },
  );
}

function condition(entityName, depth) {
  const { columns, special = [], toOne = {}, toMany = {} } = SHAPES[entityName];
  const simple = fc.oneof(
    ...Object.entries(columns).map(([column, value]) => keyed([column], comparison(value))),
    ...special,
  );
  if (depth === 0) return simple;
  const own = condition(entityName, depth - 1);
  return fc.oneof(
    { weight: 3, arbitrary: simple },
    { weight: 3, arbitrary: keyed(['$and', '$or'], fc.tuple(own, own)) },
    keyed(['$not'], own),
    ...Object.entries({ ...toOne, ...toMany }).map(([relation, target]) =>
      keyed([relation], condition(target, depth - 1)),
    ),
    ...Object.entries(toMany).map(([relation, target]) =>
      keyed([relation], keyed(['$some', '$none', '$every'], condition(target, 0))),
    ),
  );
}

function readOf(entityName) {
  const { entity, key, order, populate = [], fields, sorts = [] } = SHAPES[entityName];
  const byKey = order.map((column) => ({ [column]: 'asc' }));
  const loading = fc.record(
    {
      populate: fc.subarray(populate, { maxLength: Math.min(2, populate.length) }),
      strategy: fc.constantFrom('joined', 'select-in', 'balanced'),
    },
    { requiredKeys: [] },
  );
  const sometimes = (option) => fc.oneof({ weight: 3, arbitrary: fc.constant({}) }, fc.record(option));
  const options = fc
    .tuple(
      loading,
      sometimes({ fields: fc.subarray(fields, { minLength: 1 }) }),
      sometimes({
        filters: fc.oneof(fc.constant(['open']), fc.record({ olderThan: fc.record({ age: int }) })),
      }),
    )
    .map((parts) => Object.assign({}, ...parts));
  // The order is total, since Postgres may break ties differently from one run to the next.
  const orderBy = fc
    .subarray(sorts, { maxLength: Math.min(1, sorts.length) })
    .map((first) => [...first, ...byKey]);
  const paging = sometimes({ limit: int, offset: fc.nat(2) });
  const search = fc
    .tuple(
      fc.constantFrom('find', 'find', 'findOne', 'findAndCount', 'count'),
      condition(entityName, 2),
      options,
      orderBy,
      paging,
    )
    .map(([method, where, chosen, orderBy, page]) => {
      if (method === 'count') return { method, where, options: { filters: chosen.filters } };
      return { method, where, options: { ...chosen, orderBy, ...(method !== 'findOne' && page) } };
    });
  const lookUp = fc.record({
    method: fc.constantFrom('findOne', 'findOne', 'findOneOrFail'),
    where: key,
    options: fc.oneof(fc.constant(undefined), options),
  });
  return fc.oneof({ weight: 2, arbitrary: search }, lookUp).map((call) => ({ entity, ...call }));
}

export const reads = fc.oneof(...[...Object.keys(SHAPES), 'Author', 'Book', 'Book'].map(readOf));

const book = (n) => `'${bookId(n)}'`;
const WRITES = [
  (a, b) => `update author set name = 'name${b}', age = nullif(${b}, 5) where id = ${a}`,
  (a, b) => `update author set mentor_id = nullif(${b}, 5), address_city = 'name${b}' where id = ${a}`,
  (a, b) => `update author set id = ${b} where id = ${a}`,
  (a, b) =>
    `insert into author (id, name) values (${a}, 'name${b}') on conflict (id) do update set name = excluded.name`,
  (a) => `delete from author where id = ${a}`,
  (a, b) =>
    `update book set title = 'name${b}', pages = ${b}, details = '{"rank": ${b}}' where id = ${book(a)}`,
  (a, b) => `update book set author_id = ${b}, words = '{name${b}}' where id = ${book(a)}`,
  (a, b) => `update book set publisher_code = nullif('p${b}', 'p5') where pages = ${a}`,
  (a, b) =>
    `insert into book (id, title, pages, words, author_id) values (${book(a)}, 'name${a}', ${b}, '{}', ${b})`,
  (a) => `delete from book where id = ${book(a)}`,
  (a, b) => `update publisher set closed = not closed, name = 'name${b}' where code = 'p${a}'`,
  (a, b) => `update publisher set code = 'p${b}' where code = 'p${a}'`,
  (a, b) => `insert into book_tags (book_id, tag_id) values (${book(a)}, ${b})`,
  (a) => `delete from book_tags where book_id = ${book(a)}`,
  (a, b) => `update book_tags set tag_id = ${b} where tag_id = ${a}`,
  (a, b) => `update tag set name = 'name${b}' where id = ${a}`,
  (a) => `delete from tag where id = ${a}`,
  (a, b) => `insert into edition (book_id, number, copies) values (${book(a)}, 2, ${b})`,
  (a, b) => `update edition set copies = ${b}, number = 3 - number where book_id = ${book(a)}`,
  (a, b) => `update review set stars = ${b}, edition_book_id = ${book(b)} where id = ${a}`,
  (a, b) => `update pet set owner_id = ${b}, tricks = ${b} where id = ${a}`,
  (a) => `update pet set kind = case kind when 'dog' then 'pet' else 'dog' end where id = ${a}`,
  (a, b) =>
    `merge into payment p using (select ${a} as id) s on p.id = s.id
     when matched then update set amount = ${b} when not matched then insert (id, amount) values (s.id, ${b})`,
  (a, b) =>
    `insert into card_payment (id, network) values (${a}, 'name${b}') on conflict (id) do update set network = excluded.network`,
  (a) => `delete from card_payment where id = ${a}`,
  (a) => (a === 1 ? 'truncate book_tags' : STOCK),
  () => STOCK,
];

export const writes = fc.tuple(fc.constantFrom(...WRITES), int, int).map(([write, a, b]) => write(a, b));
