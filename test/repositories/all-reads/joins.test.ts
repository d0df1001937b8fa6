import { expect, test } from 'vitest';
import { openBlog, Post } from './blog.ts';

const populated = { populate: ['writer', 'editor', 'topics'] };
const bySlug = (slug, options?) => (em) => em.findOne(Post, { slug }, { ...populated, ...options });

test.each(['balanced', 'joined'])(
  'a read populated the %s way depends on the rows that it joined',
  async (strategy) => {
    const { fresh, sent, write } = await openBlog();
    const read = bySlug('slug-1', { strategy });
    await fresh(read);
    await write(`update writer set name = 'x' where id in (2, 3, 5); insert into writer values (6, '', '');
    update topic set name = 'x' where id = 3; insert into post_topics values (2, 1)`);
    expect(await sent(read)).toBe(0);
    for (const [table, id] of [
      ['writer', 1],
      ['writer', 4],
      ['topic', 2],
    ]) {
      await write(`update ${table} set name = 'new ${id}' where id = ${id}`);
      expect(JSON.stringify(await fresh(read))).toContain(`new ${id}`);
    }
    await write('insert into post_topics values (1, 3)');
    expect((await fresh(read)).topics).toHaveLength(3);
  },
);

test('a post that is missing depends on no writer, in a batch of look-ups too', async () => {
  const { db, sqlOf, write } = await openBlog();
  const names = () =>
    Promise.all(
      ['slug-1', 'none', 'slug-2'].map(async (slug) => {
        const post = await db.repository(Post).findOne({ slug }, { populate: ['writer'] });
        return post?.writer.$.name;
      }),
    );
  expect(await sqlOf(names)).toHaveLength(1);
  await write("update writer set name = 'x' where id = 3");
  expect(await sqlOf(names)).toEqual([]);
  expect(await names()).toEqual(['writer 1', undefined, 'writer 2']);
});

test.each([
  ['a filter', 'update writer set is_hidden = true where id = 2', 'update writer set is_hidden = false'],
  [
    'a foreign key that was skipped',
    'begin; set local session_replication_role = replica; delete from writer where id = 2; commit',
    "insert into writer values (2, '', '')",
  ],
])('a row that an inner join dropped for %s comes back', async (_, drop, restore) => {
  const { fresh, write } = await openBlog();
  const options = { populate: ['writer'], filters: ['shown'], orderBy: { id: 'asc' } };
  const found = () =>
    Promise.all(
      [
        [2, {}],
        [[1, 2, 3], {}],
        [[1, 2, 3], { limit: 2 }],
      ].map(async ([id, more]) =>
        (await fresh((em) => em.find(Post, { id }, { ...options, ...more }))).map((post) => post.id),
      ),
    );
  await write(drop);
  expect(await found()).toEqual([[], [1, 3], [1, 3]]);
  await write(restore);
  expect(await found()).toEqual([[2], [1, 2, 3], [1, 2]]);
});
