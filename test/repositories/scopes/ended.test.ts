import { AsyncLocalStorage } from 'node:async_hooks';
import { wrap } from '@mikro-orm/postgresql';
import { expect, test } from 'vitest';
import { deferred } from '../../../cache/support/deferred.ts';
import { Author, codeOf, IN_TRANSACTION, notFailingWith, Post, startBlog } from './blog.ts';

test.each(['scope', 'transaction'])(
  'work that outlives a %s is refused, however it goes on',
  async (kind) => {
    const { db, orm, authors, names } = await startBlog();
    const { em, ada, later } = await db[kind](async (context) => ({
      em: context.em,
      ada: await authors.findOne(1),
      later: AsyncLocalStorage.snapshot(),
    }));
    const usesOf = (manager) => ({
      find: () => manager.find(Author, {}),
      findOne: () => manager.findOne(Author, 2),
      count: () => manager.count(Author),
      create: () => manager.create(Author, { name: 'cy' }),
      persist: () => manager.persist(ada),
      persistList: () => manager.persist([ada]),
      remove: () => manager.remove(ada),
      flush: () => manager.flush(),
      insert: () => manager.insert(Author, { name: 'cy' }),
      upsert: () => manager.upsert(Author, { id: 1, name: 'cy' }),
      nativeUpdate: () => manager.nativeUpdate(Author, 1, { name: 'cy' }),
      nativeDelete: () => manager.nativeDelete(Author, 2),
      execute: () => manager.execute("update author set name = 'cy'"),
      builder: () => manager.createQueryBuilder(Author).update({ name: 'cy' }).execute(),
      kysely: () => manager.getKysely(),
      transactional: () => manager.transactional((inner) => inner.insert(Author, { name: 'cy' })),
    });
    const repository = {
      findOne: () => authors.findOne(1),
      count: () => authors.count(),
      create: () => authors.create({ name: 'cy' }),
      save: () => authors.save({ name: 'cy' }),
    };
    for (const uses of [usesOf(em), usesOf(orm.em), repository]) {
      expect(await notFailingWith('SCOPE_ENDED', uses, later)).toEqual({});
    }
    expect(await names()).toEqual(['ada', 'bob']);
  },
);

test('the error names the usual causes', async () => {
  const { db, authors } = await startBlog();
  const ended = deferred();
  const fired = deferred();
  let forgotten;
  await db.scope(() => {
    forgotten = ended.promise.then(() => authors.count());
    setTimeout(() => fired.resolve(codeOf(() => authors.count())));
  });
  ended.resolve();
  await expect(forgotten).rejects.toThrow(/a promise that nobody awaited/);
  expect(await fired.promise).toBe('SCOPE_ENDED');
});

test('work that outlives em.transactional() neither runs in it nor commits by itself', async () => {
  const { db, orm, authors, names } = await startBlog();
  const later = await orm.em.fork().transactional(() => AsyncLocalStorage.snapshot());
  const afterSavepoint = await orm.em
    .fork()
    .transactional((em) => em.transactional(() => AsyncLocalStorage.snapshot()));
  const uses = {
    read: () => authors.count(),
    write: () => authors.insert({ name: 'cy' }),
    orm: () => orm.em.insert(Author, { name: 'cy' }),
    nested: () => orm.em.transactional(() => {}),
    transaction: () => db.transaction(() => {}),
  };
  expect(await notFailingWith('SCOPE_ENDED', uses, later)).toEqual({});
  expect(await notFailingWith('SCOPE_ENDED', uses, afterSavepoint)).toEqual({});
  expect(await later(() => db.scope(() => authors.count()))).toBe(2);
  expect(await names()).toEqual(['ada', 'bob']);
});

test('entities stay readable and editable, and a relation that was not loaded says why it cannot be', async () => {
  const { db, authors, posts } = await startBlog();
  const ada = await db.scope(() =>
    authors.findOne(1, { populate: ['posts'], orderBy: { posts: { id: 1 } } }),
  );
  const [first, second] = ada.posts.getItems();
  ada.posts.remove([first, second]);
  ada.posts.add(second);
  wrap(ada).assign({ name: 'Ada' });
  expect(JSON.parse(JSON.stringify(ada))).toMatchObject({ name: 'Ada', posts: [{ title: 'second' }] });

  const [bob, post] = [await authors.findOne(2), await posts.findOne(1)];
  const lazy = {
    collection: () => bob.posts.load(),
    count: () => bob.posts.loadCount(),
    reference: () => post.author.load(),
  };
  expect(await notFailingWith('SCOPE_ENDED', lazy)).toEqual({});
  expect(await notFailingWith('SCOPE_ENDED', lazy, (load) => db.scope(load))).toEqual({});
  await expect(bob.posts.load()).rejects.toThrow(/populate/);
});

test('await using ends a scope, which is ambient only inside run()', async () => {
  const { db, authors } = await startBlog();
  let kept;
  {
    await using scope = db.openScope();
    kept = scope;
    const ada = await scope.em.findOne(Author, 1);
    expect(await scope.run(() => authors.findOne(1))).toBe(ada);
    expect((await authors.findOne(1)) === ada).toBe(false);
    expect(await db.scope(() => scope.em.findOne(Author, 1))).toBe(ada);
  }
  expect(await codeOf(kept.em.find(Post, {}))).toBe('SCOPE_ENDED');
  expect(await codeOf(kept.run(() => authors.findOne(1)))).toBe('SCOPE_ENDED');
  expect(() => kept.end()).not.toThrow();

  const forgetful = async () => {
    await using scope = db.openScope();
    scope.em.create(Author, { name: 'cy' });
  };
  expect(await codeOf(forgetful)).toBe('UNSAVED_CHANGES');
});

test("a handle's EntityManager stays out of the transaction that is ambient, and follows its own", async () => {
  const { db, names } = await startBlog();
  await using scope = db.openScope();
  const undo = async (name) => {
    await scope.em.insert(Author, { name });
    throw new Error('undo');
  };
  await expect(db.transaction(() => undo('kept'))).rejects.toThrow('undo');
  await expect(scope.em.transactional(() => undo('undone'))).rejects.toThrow('undo');
  expect(await names()).toEqual(['ada', 'bob', 'kept']);
});

test('an em.begin() that the scope leaves open is rolled back and reported', async () => {
  const { db, column, names } = await startBlog();
  const begin = async ({ em }, name) => {
    await em.begin();
    await em.insert(Author, { name });
  };
  await expect(db.scope((context) => begin(context, 'forgotten'))).rejects.toThrow(
    /em\.begin\(\) with no commit/,
  );
  await db.scope((context) => begin(context, 'committed').then(() => context.em.commit()));
  await expect.poll(() => column(IN_TRANSACTION)).toEqual([0]);
  expect(await names()).toEqual(['ada', 'bob', 'committed']);
});
