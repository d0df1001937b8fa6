import { LockMode, raw } from '@mikro-orm/postgresql';
import { AbstractMigrator } from '@mikro-orm/core/migrations';
import { expect, test } from 'vitest';
import { openBlog, Post, Writer } from './blog.ts';

const RENAME =
  "update writer set name = 'new', bio = 'new'; update post set title = 'new'; update topic set name = 'new'";
const withNew = (value) => JSON.stringify(value).includes('new');
const post = (em) => em.findOneOrFail(Post, 1);

const READS = {
  find: (em) => em.find(Post, { writer: 1 }),
  findOne: post,
  findAll: (em) => em.findAll(Post, { orderBy: { id: 'asc' } }),
  findAndCount: (em) => em.findAndCount(Post, {}, { limit: 2, orderBy: { id: 'asc' } }),
  countBy: (em) => em.countBy(Post, 'title'),
  cursor: async (em) => (await em.findByCursor(Post, { first: 2, orderBy: { id: 'asc' } })).items,
  repository: (em) => em.getRepository(Post).findOne({ slug: 'slug-1' }),
  builder: (em) => em.qb(Post).where({ id: 1 }).getResultList(),
  populate: async (em) => (await em.findOne(Post, 1, { populate: ['writer', 'topics'] })).topics,
  reference: async (em) => (await post(em)).writer.load(),
  collection: async (em) => (await post(em)).topics.loadItems(),
  'collection.init': async (em) => (await post(em)).topics.init(),
  'lazy scalar': async (em) => (await em.findOne(Writer, 1)).bio.load(),
  raw: (em) => em.execute('select title from post where id = ?;', [1]),
  'raw with names': (em) => em.execute('select title from post where id = :id', { id: 1 }, 'get'),
  fragment: (em) => em.execute(raw('select title from post where id = ?', [1])),
  connection: (em) => em.getConnection().execute('select name from topic'),
};

test('every kind of read is served from memory, and follows a write', async () => {
  const { fresh, sent, write, warnings } = await openBlog();
  for (const [name, read] of Object.entries(READS)) {
    const first = JSON.stringify(await fresh(read));
    expect([name, await sent(read), await sent(read)]).toEqual([name, 0, 0]);
    expect([name, JSON.stringify(await fresh(read)), withNew(first)]).toEqual([name, first, false]);
  }
  await write(RENAME);
  for (const [name, read] of Object.entries(READS)) expect(withNew(await fresh(read)), name).toBe(true);
  expect(warnings).toEqual([]);
});

test('by default none of them is', async () => {
  const { fresh, sent } = await openBlog({ reads: undefined });
  for (const [name, read] of Object.entries(READS)) {
    await fresh(read);
    expect(await sent(read), name).toBeGreaterThan(0);
  }
});

test('reads that must be current are, however warm the cache', async () => {
  const { db, fresh, writeUnannounced } = await openBlog();
  const apart = { populate: ['topics'], strategy: 'select-in' };
  const loaded = (em) => em.findOneOrFail(Post, 1, apart);
  const current = {
    refresh: async (em) => (await em.findOne(Post, 1, { ...apart, refresh: true })).topics,
    'em.refresh': async (em) => em.refresh(await post(em)),
    'populate again': async (em) =>
      (await em.populate(await loaded(em), ['topics'], { refresh: true })).topics,
    'init again': async (em) => (await loaded(em)).topics.init(),
    'load with refresh': async (em) => (await post(em)).writer.load({ refresh: true }),
    'optimistic lock': (em) => em.findOne(Post, 1, { lockMode: LockMode.OPTIMISTIC }),
    primary: (em) => em.findOne(Post, 1, { connectionType: 'write' }),
    transaction: (em) => em.transactional(post),
    'for update': (em) => em.execute('select title from post where id = 1 for update'),
    bypass: (em) => db.withConsistency('bypass', () => post(em)),
    repository: () => db.repository(Post).findOne(1, { refresh: true }),
    migration: (em) => AbstractMigrator.prototype.up.call({ runMigrations: () => post(em) }),
    upsert: (em) =>
      em.upsert(Post, { id: 1, slug: 'slug-1', writer: 1, title: 'x' }, { onConflictAction: 'ignore' }),
    'flush hook': async (em) => {
      let seen;
      const fork = em.fork({ freshEventManager: true });
      fork.getEventManager().registerSubscriber({ beforeFlush: async () => void (seen = await post(em)) });
      await fork.flush();
      return seen;
    },
    'a loader': () => db.query({ name: 'q', load: async (_, { em }) => (await post(em)).title }).get(),
  };
  for (const _ of [1, 2, 3]) for (const read of [post, loaded, ...Object.values(READS)]) await fresh(read);
  await writeUnannounced(RENAME);
  for (const [name, read] of Object.entries(current)) expect(withNew(await fresh(read)), name).toBe(true);
  expect(withNew(await fresh(loaded))).toBe(false);
});

test('a count with refresh and a version check ask Postgres', async () => {
  const { fresh, writeUnannounced } = await openBlog();
  const count = (options) => fresh(async (em) => (await post(em)).topics.loadCount(options));
  expect([await count(), await count()]).toEqual([2, 2]);
  await writeUnannounced('delete from post_topics; update post set version = 2');
  expect([await count(), await count(true), await count({ refresh: true })]).toEqual([2, 0, 0]);
  const lock = (em) => em.lock(em.getReference(Post, 1), LockMode.OPTIMISTIC, { lockVersion: 1 });
  await expect(fresh(lock)).rejects.toThrow(/version 1 was expected, but is actually 2/);
});

test('P2 and P4: own writes are seen at once, and rolled-back ones never', async () => {
  const { fresh } = await openBlog();
  const title = async () => (await fresh(post)).title;
  await title();
  await fresh((em) => em.nativeUpdate(Post, 1, { title: 'mine' }));
  const undone = fresh((em) =>
    em.transactional(async (inner) => {
      await inner.nativeUpdate(Post, 1, { title: 'undone' });
      throw new Error((await post(inner)).title);
    }),
  );
  await expect(undone).rejects.toThrow('undone');
  expect(await title()).toBe('mine');
});

test('a caller may change the rows that it gets, on a miss as on a hit', async () => {
  const { fresh } = await openBlog();
  for (const _ of [1, 2, 3]) {
    const rows = await fresh(READS.raw);
    expect(rows).toEqual([{ title: 'title 1' }]);
    rows.push((rows[0].title = 'changed'));
  }
});

test('callers who miss together share one statement', async () => {
  const { fresh, sqlOf } = await openBlog();
  expect(await sqlOf(() => Promise.all([1, 2, 3].map(() => fresh(post))))).toHaveLength(1);
});
