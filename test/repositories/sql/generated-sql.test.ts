import { defineEntity, p, raw, sql } from '@mikro-orm/postgresql';
import { expect, test } from 'vitest';
import { Author, Book, bookId, entities, openBookshop, Payment, Review, Tag } from '../cached/bookshop.ts';
import { describeManaged } from '../cached/describe-result.ts';

const Shelf = defineEntity({
  name: 'Shelf',
  expression:
    'select a.name, count(*)::int as books from author a join book b on b.author_id = a.id group by a.name',
  properties: { name: p.string(), books: p.integer() },
});

const ORDINARY = {
  'JSON path': [Book, { details: { rank: 1 } }],
  'nested JSON text': [Book, { details: { a: { b: 'x' } } }],
  'JSON boolean and null': [Book, { details: { a: true, b: null } }],
  'JSON order': [Book, {}, { orderBy: { details: { rank: 'desc' } } }],
  $hasKey: [Book, { details: { $hasKey: 'rank' } }],
  $hasKeys: [Book, { details: { $hasKeys: ['rank'] } }],
  $hasSomeKeys: [Book, { details: { $hasSomeKeys: ['rank', 'x'] } }],
  $elemMatch: [Book, { details: { $elemMatch: { n: { $gt: 1 } } } }],
  'JSON $contains': [Book, { details: { $contains: { rank: 1 } } }],
  $some: [Author, { books: { $some: { pages: 1 } } }],
  $none: [Book, { tags: { $none: { name: 'name1' } } }],
  $every: [Author, { books: { $every: { tags: { $some: {} } } } }],
  $size: [Author, { books: { $size: { $gte: 2 } } }],
  $like: [Book, { title: { $like: "it's 100\\%?" } }],
  $ilike: [Book, { title: { $ilike: '%Now%' } }],
  $re: [Book, { title: { $re: '^name\\d' } }],
  RegExp: [Book, { title: /^NAME/i }],
  $fulltext: [Book, { title: { $fulltext: 'name1 today' } }],
  $exists: [Book, { publisher: { $exists: true } }],
  $overlap: [Book, { words: { $overlap: ['name1', 'x'] } }],
  $contained: [Book, { words: { $contained: ['name1'] } }],
  'empty $in': [Book, { id: { $in: [] } }],
  'text beyond ASCII': [Book, { title: 'żółć 😀 $1; -- /*' }],
  'list of composite keys': [Review, { edition: { $in: [[bookId(1), 1]] } }],
  'paginated join': [
    Author,
    { books: { pages: { $gt: 0 } } },
    { populate: ['books'], strategy: 'joined', limit: 1, offset: 1 },
  ],
  'paginated order by a collection': [Author, {}, { orderBy: { books: { pages: 'desc' } }, limit: 2 }],
  'paginated order by a formula': [
    Tag,
    { books: { pages: { $gt: 0 } } },
    { orderBy: { uses: 'desc', id: 'asc' }, limit: 2 },
  ],
  'limit for each parent': [Author, {}, { populate: ['books'], populateHints: { books: { limit: 1 } } }],
  cursor: [Author, {}, { first: 2, after: { id: 1 }, orderBy: { id: 'asc' } }],
  union: [Book, {}, { unionWhere: [{ pages: 1 }, { author: { name: 'name2' } }] }],
  formula: [Tag, { uses: { $gt: 1 } }],
  'table-per-type': [Payment, {}],
  'everything populated': [Author, 1, { populate: ['*'] }],
  'inferred populate': [Book, { author: { name: 'name1' } }, { populate: ['$infer'] }],
  'group and having': [Author, {}, { groupBy: 'id', having: { id: { $gt: 1 } }, orderBy: { id: 'asc' } }],
  collation: [Author, {}, { orderBy: { name: 'asc' }, collation: 'C' }],
  comments: [Author, {}, { comments: ['listing'], hintComments: ['SeqScan(a0)'] }],
  'sql.lower': [Author, () => ({ [sql.lower((alias) => `${alias}.name`)]: 'name1' })],
  'raw subquery': [Author, () => ({ id: { $in: raw('(select author_id from book where pages > ?)', [2]) } })],
  'virtual entity': [Shelf, { books: { $gt: 0 } }, { orderBy: { name: 'asc' } }],
};

test('the SQL that MikroORM generates is cached', async () => {
  const { db, orm, sqlOf, write } = await openBookshop({ entities: [...entities, Shelf], watch: entities });
  await write(`update book set details = '[{"n": 2}]'`);

  for (const [name, [entity, condition, options]] of Object.entries(ORDINARY)) {
    const args = () => [
      typeof condition === 'function' ? condition() : structuredClone(condition),
      structuredClone(options),
    ];
    const read = () =>
      Promise.all([db.repository(entity).find(...args()), db.repository(entity).count(args()[0])]);
    const expected = [
      await orm.em.fork().find(entity, ...args()),
      await orm.em.fork().count(entity, args()[0]),
    ];
    expect(describeManaged(await read()), name).toEqual(describeManaged(expected));
    expect.soft(await sqlOf(read), name).toEqual([]);
  }
});
