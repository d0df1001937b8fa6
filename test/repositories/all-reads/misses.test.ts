import { expect, test } from 'vitest';
import { withoutValues } from '../../../repositories/sql/masking.ts';
import { openBlog, Post, Topic } from './blog.ts';

test('the worst statements come first, with their causes and remedies and none of their values', async () => {
  const { db, fresh, write } = await openBlog();
  await write('create table other (id int)');
  for (const n of [1, 2, 3, 4, 5]) await fresh((em) => em.execute(`select * from other where id = 4711${n}`));
  for (const n of [1, 2, 3, 4]) {
    await db.repository(Post).find({ title: 'secret' });
    await write(`update post set title = '${n}' where id = 1`);
  }
  for (const n of [1, 2, 3]) {
    await fresh((em) => em.findOne(Topic, 1));
    await write(`update topic set name = '${n}' where id = 1`);
  }
  await fresh((em) => em.transactional((inner) => inner.count(Topic)));

  const first = { reason: 'not-in-memory', count: 1 };
  expect(db.misses()).toMatchObject([
    {
      statement: 'select * from other where id = ?',
      misses: 5,
      causes: [{ reason: 'unwatched-table', table: 'other', count: 5 }],
      remedy: expect.stringContaining('Add other to the watch option'),
    },
    {
      causes: [{ reason: 'evicted', table: 'public.post', count: 3 }, first],
      remedy: expect.stringContaining('Add the key title'),
    },
    {
      causes: [{ reason: 'evicted', table: 'public.topic', count: 2 }, first],
      remedy: expect.stringContaining('not worth watching'),
    },
    { causes: [{ reason: 'transaction', count: 1 }] },
  ]);
  expect(JSON.stringify(db.misses())).not.toMatch(/4711|secret/);
  expect(db.misses(1)).toHaveLength(1);
  expect(() => db.misses(-1)).toThrow(/number of statements/);

  await db.watch([{ entity: Post, keys: ['title'] }]);
  await db.repository(Post).find({ title: 'secret' });
  await write("update post set title = 'other' where id = 1");
  const { loads } = db.stats();
  await db.repository(Post).find({ title: 'secret' });
  expect(db.stats().loads).toBe(loads);
});

test.each([
  ["'it''s'", '?'],
  [String.raw`E'a\'b' or "c'1"`, `? or "c'1"`],
  ["$$a'$$ || $t$ $$ $t$", '? || ?'],
  ['in (1, 2.5, 0xff) and t1.x in ((1, 2), (3, 4))', 'in (?) and t1.x in ((?))'],
  ["a -- b\n c /* d */ e /* f /* g */ h */ 'i'", 'a c e'],
  ["'unfinished", '?'],
])('%j is shown as %j', (sql, shown) => {
  expect(withoutValues(sql)).toBe(shown);
});
