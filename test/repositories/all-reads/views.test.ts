import { expect, test } from 'vitest';
import { openBlog } from './blog.ts';

const titles = (em) =>
  em.execute('select title from outer_view order by 1').then((rows) => rows.map(({ title }) => title));

async function withViews() {
  const blog = await openBlog();
  await blog.write(`create table other (id int);
    create view inner_view as select p.title::text from post p join writer w on w.id = p.writer_id where w.name = 'writer 1';
    create view outer_view as select * from inner_view`);
  expect([await blog.fresh(titles), await blog.sent(titles)]).toEqual([['title 1'], 0]);
  return blog;
}

test('a view over watched tables is cached, and follows their writes and its definition', async () => {
  const { db, fresh, sent, write, warnings } = await withViews();
  await write("update writer set name = 'writer 1' where id = 2");
  expect(await fresh(titles)).toEqual(['title 1', 'title 2']);
  await write('create or replace view inner_view as select name::text as title from topic where id = 1');
  expect([await fresh(titles), await sent(titles)]).toEqual([['topic 1'], 0]);
  await write("update topic set name = 'new'");
  expect(await fresh(titles)).toEqual(['new']);
  await write('drop view outer_view');
  await expect(fresh(titles)).rejects.toThrow(/does not exist/);
  expect([warnings, (await db.health()).problems]).toEqual([[], []]);
});

test.each([
  ['an unwatched table', 'create or replace view inner_view as select id::text as title from other'],
  ['the clock', 'create or replace view inner_view as select now()::text as title from post'],
  [
    'a catalog',
    'create or replace view inner_view as select relname::text collate "default" as title from pg_class',
  ],
  [
    'a table that has lost its name to another',
    'alter table writer rename to old; create table writer (like old)',
  ],
  [
    'a materialized view',
    'drop view outer_view; create materialized view outer_view as select * from inner_view',
  ],
])('one that comes to read %s is not', async (_, change) => {
  const { db, sent, write } = await withViews();
  await write(change);
  await db.watch([{ table: 'writer' }]);
  expect([await sent(titles), await sent(titles)]).toEqual([1, 1]);
});

test('a loader that depends on a view alone is still not cached', async () => {
  const { db, write } = await withViews();
  const query = db.query({
    name: 'titles',
    load: (_, { em, dependsOn }) => (dependsOn('public.outer_view'), titles(em)),
  });
  await query.get();
  await write("update post set title = 'new'");
  expect(await query.get()).toEqual(['new']);
});
