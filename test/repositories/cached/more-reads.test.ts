import { expect, test } from 'vitest';
import { openBlog, Post, Topic } from '../all-reads/blog.ts';

const BY_ID = { orderBy: { id: 'asc' } };
const idsOf = (entities) => entities.map(({ id }) => id);

test('findAll, findByCursor and populate are cached', async () => {
  const { db, sqlOf } = await openBlog({ reads: 'repositories' });
  const posts = db.readOnlyRepository(Post);
  const read = () =>
    db.scope(async () => {
      const first = await posts.findByCursor({ first: 2, ...BY_ID });
      const second = await posts.findByCursor({ first: 2, after: first, ...BY_ID });
      const [post] = await posts.populate(await posts.findAll({ where: { writer: 1 } }), ['topics']);
      expect(posts.getReference(1)).toBe(post);
      return [first.totalCount, ...[first.items, second.items, post.topics].map(idsOf)];
    });
  expect(await read()).toEqual([3, [1, 2], [3], [1, 2]]);
  expect(await sqlOf(read)).toEqual([]);
  const outside = await posts.populate(posts.getReference(1), ['writer']);
  expect([outside.title, outside.writer.$.name]).toEqual(['title 1', 'writer 1']);
});

test("a strict cursor has the scope's own entities, brought up to date", async () => {
  const { db, sql } = await openBlog({ reads: 'repositories' });
  const posts = db.repository(Post);
  await db.scope(async () => {
    const held = await posts.findOne(1);
    await sql("update post set title = 'new'");
    const page = await posts.findByCursor({ first: 1, ...BY_ID, consistency: 'strict' });
    expect([page.items[0] === held, held.title, page.hasNextPage]).toEqual([true, 'new', true]);
  });
});

test('insertMany and upsertMany write, except in a read-only repository', async () => {
  const { db } = await openBlog({ reads: 'repositories' });
  const topics = db.repository(Topic);
  await topics.findAll(BY_ID);
  await db.transaction(async () => {
    await topics.insertMany([
      { id: 4, name: 'a' },
      { id: 5, name: 'b' },
    ]);
    await topics.upsertMany([
      { id: 5, name: 'c' },
      { id: 6, name: 'd' },
    ]);
  });
  expect((await topics.findAll(BY_ID)).slice(3).map(({ name }) => name)).toEqual(['a', 'c', 'd']);
  for (const name of ['insertMany', 'upsertMany'])
    expect(() => db.readOnlyRepository(Topic)[name]([])).toThrow(
      expect.objectContaining({ code: 'READ_ONLY' }),
    );
});
