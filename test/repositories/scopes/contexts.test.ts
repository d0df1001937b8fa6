import { AsyncLocalStorage } from 'node:async_hooks';
import { RequestContext } from '@mikro-orm/postgresql';
import { expect, test, vi } from 'vitest';
import { deferred } from '../../../cache/support/deferred.ts';
import { Author, codeOf, notFailingWith, Post, startBlog } from './blog.ts';

test('a scope is a fresh EntityManager that orm.em, RequestContext and all repositories share', async () => {
  const { db, orm, authors, posts } = await startBlog();
  const inOneScope = () =>
    db.scope(async ({ em }) => {
      const ada = await authors.findOne(1);
      expect(orm.em.getContext()).toBe(em);
      expect(RequestContext.getEntityManager()).toBe(em);
      expect(await orm.em.findOne(Author, 1)).toBe(ada);
      expect((await posts.findOne(1)).author.unwrap()).toBe(ada);
      return ada;
    });
  const [one, other] = await Promise.all([inOneScope(), inOneScope()]);
  expect(one === other).toBe(false);
});

test('a scope forks only when its EntityManager is needed', async () => {
  const { db, orm, authors } = await startBlog();
  const fork = vi.spyOn(orm.em, 'fork');
  await db.scope(() => db.scope(() => {}));
  expect(fork).not.toHaveBeenCalled();
  await db.scope(() => authors.findOne(1));
  expect(fork).toHaveBeenCalled();
});

test('outside any scope a read gets its own, and a write says what to do', async () => {
  const { authors, names } = await startBlog();
  const ada = await authors.findOne(1);
  expect(ada.name).toBe('ada');
  expect((await authors.findOne(1)) === ada).toBe(false);
  expect(() => authors.create({ name: 'cy' })).toThrow(/db\.transaction/);
  const writes = {
    persist: () => authors.persist(ada),
    remove: () => authors.remove(ada),
    assign: () => authors.assign(ada, { name: 'x' }),
    flush: () => authors.flush(),
    save: () => authors.save({ name: 'cy' }),
    insert: () => authors.insert({ name: 'cy' }),
    upsert: () => authors.upsert({ id: 1, name: 'cy' }),
    nativeUpdate: () => authors.nativeUpdate(1, { name: 'cy' }),
    nativeDelete: () => authors.nativeDelete(2),
  };
  expect(await notFailingWith('NO_SCOPE', writes)).toEqual({});
  expect(await names()).toEqual(['ada', 'bob']);
});

test('repositories follow a RequestContext and an em.transactional()', async () => {
  const { orm, authors, names } = await startBlog();
  await RequestContext.create(orm.em, async () => {
    expect(await authors.findOne(1)).toBe(await orm.em.findOne(Author, 1));
    authors.create({ name: 'cy' });
    await orm.em.flush();
  });
  const undone = orm.em.fork().transactional(async (em) => {
    await authors.insert({ name: 'dee' });
    expect(await authors.findOne({ name: 'dee' })).toBe(await em.findOneOrFail(Author, { name: 'dee' }));
    throw new Error('undo');
  });
  await expect(undone).rejects.toThrow('undo');
  expect(await names()).toEqual(['ada', 'bob', 'cy']);
});

test("a scope's EntityManager follows its own transactional(), which a plain fork does not", async () => {
  const { db, names } = await startBlog();
  const undone = db.scope(({ em }) =>
    em.transactional(async () => {
      await em.insert(Author, { name: 'cy' });
      throw new Error('undo');
    }),
  );
  await expect(undone).rejects.toThrow('undo');
  expect(await names()).toEqual(['ada', 'bob']);
});

test('a request context sees a transaction that committed inside it', async () => {
  const { db, orm, authors } = await startBlog();
  for (const open of [(work) => db.scope(work), (work) => RequestContext.create(orm.em, work)]) {
    await open(async () => {
      const { name } = await authors.findOne(1);
      await db.transaction(async () => void ((await authors.findOne(1)).name += '!'));
      expect((await authors.findOne(1)).name).toBe(`${name}!`);
    });
  }
});

test('join takes over a request context, unless the scope needs settings of its own', async () => {
  const { db, orm, authors, names } = await startBlog();
  await RequestContext.create(orm.em, async () => {
    const request = orm.em.getContext();
    await db.scope(({ em }) => expect(em).toBe(request), { join: true });
    expect(await request.count(Author)).toBe(2);
    await db.scope(({ em }) => expect(em.schema).toBe('tenant'), { join: true, schema: 'tenant' });
    expect(request.schema).toBeUndefined();
  });
  await db.transaction(() => db.scope(() => void authors.create({ name: 'cy' }), { join: true }));
  expect(await names()).toEqual(['ada', 'bob', 'cy']);
});

test('join inherits nothing from a request that has ended but lingers', async () => {
  const { db, orm, authors } = await startBlog();
  const lingering = await db.scope(
    ({ em }) => {
      em.setFilterParams('by', { author: 1 });
      return AsyncLocalStorage.snapshot();
    },
    { readOnly: true },
  );
  const next = async () => {
    expect(orm.em.getFilterParams('by')).toBeUndefined();
    expect(await authors.nativeUpdate(1, { name: 'x' })).toBe(1);
  };
  await lingering(() => db.scope(next, { join: true }));
});

test.each([
  ['alone', (own) => () => own.getStore()],
  ['before RequestContext', (own) => (name) => own.getStore() ?? RequestContext.getEntityManager(name)],
])("with a context option that reads the application's storage %s", async (_, contextFrom) => {
  const own = new AsyncLocalStorage();
  const { db, orm, authors, names } = await startBlog({ ormOptions: { context: contextFrom(own) } });
  const request = orm.em.fork({ useContext: true });
  await own.run(request, async () => {
    expect(await authors.findOne(1)).toBe(await request.findOne(Author, 1));
    await db.scope(({ em }) => expect(orm.em.getContext() === em && em !== request).toBe(true));
    const undone = db.transaction(async () => {
      await orm.em.insert(Author, { name: 'cy' });
      throw new Error('undo');
    });
    await expect(undone).rejects.toThrow('undo');
    expect(request.isInTransaction()).toBe(false);
  });
  expect(await names()).toEqual(['ada', 'bob']);
});

test('allowGlobalContext does not make the global EntityManager a scope, but its transaction is followed', async () => {
  const { orm, authors } = await startBlog({ ormOptions: { allowGlobalContext: true } });
  expect(await authors.count()).toBe(2);
  expect(await codeOf(authors.insert({ name: 'cy' }))).toBe('NO_SCOPE');
  await orm.em.begin();
  await orm.em.insert(Author, { name: 'cy' });
  expect(await authors.count()).toBe(3);
  await orm.em.rollback();
  expect(await authors.count()).toBe(2);
});

test.each([
  ['db.transaction', ({ db }, work) => db.transaction(work)],
  ['em.transactional', ({ orm }, work) => orm.em.fork().transactional(work)],
])('a scope opened in %s is outside it, and may outlive it', async (_, transact) => {
  const blog = await startBlog();
  const { db, authors, names } = blog;
  const rolledBack = deferred();
  let background;
  const undone = transact(blog, async () => {
    await authors.insert({ name: 'uncommitted' });
    expect(await db.scope(() => authors.count())).toBe(2);
    background = db.scope(async () => {
      await rolledBack.promise;
      await db.transaction(() => authors.insert({ name: 'background' }));
    });
    throw new Error('undo');
  });
  await expect(undone).rejects.toThrow('undo');
  rolledBack.resolve();
  await background;
  expect(await names()).toEqual(['ada', 'bob', 'background']);
});

test('an inner scope keeps the filter parameters; only a transaction keeps the signal too', async () => {
  const { db, orm } = await startBlog();
  const request = new AbortController();
  await db.scope(
    async ({ em }) => {
      em.setFilterParams('by', { author: 2 });
      request.abort(new Error('the client left'));
      expect(await db.scope(() => orm.em.count(Post, {}, { filters: ['by'] }))).toBe(0);
      await expect(db.transaction(() => orm.em.count(Post))).rejects.toThrow('the client left');
    },
    { signal: request.signal },
  );
});

test('bad options are refused before anything runs', async () => {
  const { db } = await startBlog();
  const work = vi.fn();
  const attempts = {
    misspelt: () => db.scope(work, { readonly: true }),
    truthy: () => db.scope(work, { readOnly: 'yes' }),
    onUnsaved: () => db.scope(work, { onUnsaved: 'commit' }),
    level: () => db.transaction(work, { isolationLevel: 'snapshot' }),
    retries: () => db.transaction(work, { retries: -1 }),
    nested: () => db.transaction(work, { nested: true }),
    truthyInTransaction: () => db.transaction(work, { readOnly: 1 }),
  };
  expect(await notFailingWith('INVALID_OPTION', attempts)).toEqual({});
  expect(work).not.toHaveBeenCalled();
});
