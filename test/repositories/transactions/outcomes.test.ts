import { expect, test, vi } from 'vitest';
import { deferred } from '../../../cache/support/deferred.ts';
import { Author, codeOf, IN_TRANSACTION, notFailingWith, startBlog, swallow } from '../scopes/blog.ts';

const OUTERS = [
  ['db.transaction', ({ db }, work) => db.transaction(({ em }) => work(em))],
  ['em.transactional', ({ orm }, work) => orm.em.fork().transactional(work)],
];
const fail = () => Promise.reject(new Error('undo'));

test('it flushes and commits when fn returns, and rolls back when it throws', async () => {
  const { db, authors, names } = await startBlog();
  expect((await db.transaction(() => authors.create({ name: 'cy' }))).id).toBe(3);
  await expect(db.transaction(() => authors.insert({ name: 'dee' }).then(fail))).rejects.toThrow('undo');
  expect(await names()).toEqual(['ada', 'bob', 'cy']);
});

test.each(OUTERS)('a nested call joins %s', async (_, outer) => {
  const blog = await startBlog();
  const { db, authors, names } = blog;
  const undone = outer(blog, async (em) => {
    const cy = await db.transaction((inner) => (expect(inner.em).toBe(em), authors.create({ name: 'cy' })));
    expect(cy.id).toBe(3);
    await fail();
  });
  await expect(undone).rejects.toThrow('undo');
  expect(await names()).toEqual(['ada', 'bob']);
});

test.each(OUTERS)('%s never reports success after a swallowed failure', async (_, outer) => {
  const blog = await startBlog();
  const { db, authors, names, column } = blog;
  const after = (swallowed) =>
    outer(blog, (em) => authors.insert({ name: 'cy' }).then(() => swallow(swallowed(em))));
  const failures = {
    joined: () => db.transaction(fail),
    sql: (em) => em.execute('select 1 / 0'),
    flush: (em) => (em.create(Author, { id: 1, name: 'twin' }), em.flush().finally(() => em.clear())),
    sqlInJoined: () => db.transaction(({ em }) => swallow(em.execute('select 1 / 0'))),
    kyselyInJoined: () =>
      db.transaction(({ em }) => swallow(em.getKysely().selectFrom('nothing').selectAll().execute())),
    notAwaited: async (em) => void swallow(em.execute('select pg_sleep(0.02), 1 / (random() * 0)::int')),
  };
  expect(await notFailingWith('ROLLED_BACK', failures, after)).toEqual({});
  await expect(after(failures.joined)).rejects.toMatchObject({ cause: { message: 'undo' } });
  await expect(after(failures.sql)).rejects.toMatchObject({ cause: { code: '22012' } });
  expect(await names()).toEqual(['ada', 'bob']);
  expect(await column(IN_TRANSACTION)).toEqual([0]);
});

test.each(OUTERS)('a savepoint in %s fails alone', async (_, outer) => {
  const blog = await startBlog();
  const { db, authors, names } = blog;
  const savepoint = (work) => db.transaction(work, { nested: 'savepoint' });
  await outer(blog, async () => {
    authors.create({ name: 'before' });
    await swallow(savepoint(() => (authors.create({ name: 'pending' }), fail())));
    await swallow(savepoint(() => authors.insert({ id: 1, name: 'twin' })));
    await swallow(
      savepoint(() => authors.insert({ name: 'doomed' }).then(() => swallow(db.transaction(fail)))),
    );
    expect(await codeOf(savepoint(({ em }) => swallow(em.execute('select 1 / 0'))))).toBe('ROLLED_BACK');
    await savepoint(async () => {
      expect(await authors.count({ name: 'before' })).toBe(1);
      await swallow(savepoint(() => authors.insert({ name: 'deeper' }).then(fail)));
      authors.create({ name: 'kept' });
    });
  });
  expect(await names()).toEqual(['ada', 'bob', 'before', 'kept']);
});

test.each([
  ...OUTERS,
  [
    'one that ignores nested ones',
    ({ orm }, work) => orm.em.fork().transactional(work, { ignoreNestedTransactions: true }),
  ],
])('an independent transaction outlasts the failure of %s', async (_, outer) => {
  const blog = await startBlog();
  const { db, authors, names } = blog;
  const undone = outer(blog, async () => {
    await authors.insert({ name: 'undone' });
    await db.transaction(async () => authors.create({ name: `saw ${await authors.count()}` }), {
      nested: 'independent',
    });
    await fail();
  });
  await expect(undone).rejects.toThrow('undo');
  expect(await names()).toEqual(['ada', 'bob', 'saw 2']);
});

test.each(['join', 'savepoint'])(
  'a nested %s that nobody awaited is never committed by half',
  async (nested) => {
    const { db, authors, names, column } = await startBlog();
    const [halfway, outerEnded] = [deferred(), deferred()];
    let inner;
    const work = async () => {
      await authors.insert({ name: 'first half' });
      halfway.resolve();
      await outerEnded.promise;
      await authors.insert({ name: 'second half' });
    };
    const outer = db.transaction(() => ((inner = codeOf(db.transaction(work, { nested }))), halfway.promise));
    expect(await codeOf(outer)).toBe('TRANSACTION_MISUSE');
    // The connection is now another transaction's, which the late one must leave alone.
    await db.transaction(async () => {
      await authors.insert({ name: 'next' });
      outerEnded.resolve();
      expect(await inner).toBe('SCOPE_ENDED');
    });
    expect(await names()).toEqual(['ada', 'bob', 'next']);
    expect(await column(IN_TRANSACTION)).toEqual([0]);
  },
);

test.each(OUTERS)(
  'when one of two parallel branches fails in %s, the other commits nothing',
  async (_, outer) => {
    const blog = await startBlog();
    let busy;
    const undone = outer(blog, (em) => {
      const first = em.insert(Author, { name: 'x' });
      busy = first.then(async () => {
        for (let round = 0; round < 20; round++) await em.insert(Author, { name: 'x' });
      });
      return Promise.all([busy, first.then(fail)]);
    });
    await expect(undone).rejects.toThrow('undo');
    expect(await codeOf(busy)).toBe('SCOPE_ENDED');
    expect(await blog.names()).toEqual(['ada', 'bob']);
  },
);

test('an edit to an entity of the enclosing scope is refused, unless it is handed over', async () => {
  const { db, authors, names } = await startBlog();
  await db.scope(async () => {
    const ada = await authors.findOne(1);
    let attempts = 0;
    const edit = async ({ em }) => {
      ada.name = 'Ada';
      if (attempts++ === 0) await em.execute("do $$ begin raise exception using errcode = '40001'; end $$");
    };
    await expect(db.transaction(edit, { retries: 1 })).rejects.toThrow(/Author \(name\), loaded outside it/);
    await db.transaction(() => authors.save(ada));
  });
  expect(await names()).toEqual(['Ada', 'bob']);
});

test('misuse is named, and leaves no transaction open', async () => {
  const { db, column } = await startBlog();
  const nest = (options) => () => db.transaction(() => db.transaction(vi.fn(), options));
  const savepoint = () => db.transaction(vi.fn(), { nested: 'savepoint' });
  const misuses = {
    stricterLevel: nest({ isolationLevel: 'serializable' }),
    otherSchema: nest({ schema: 'other' }),
    otherSession: nest({ session: { variables: { 'app.tenant': 'x' } } }),
    overlappingSavepoints: () => db.transaction(() => Promise.all([savepoint(), savepoint()])),
    lockOutside: () => db.lock('key'),
    afterCommitOutside: () => db.scope(() => db.afterCommit(vi.fn())),
    ownBegin: () => db.transaction(({ em }) => em.begin()),
    ownCommit: () => db.transaction(({ em }) => em.commit()),
    ownRollback: () => db.transaction(({ em }) => em.rollback()),
  };
  expect(await notFailingWith('TRANSACTION_MISUSE', misuses)).toEqual({});
  await expect(db.transaction(({ em }) => em.commit().then(fail))).rejects.toThrow('undo');
  await expect.poll(() => column(IN_TRANSACTION)).toEqual([0]);
});

test("MikroORM's disableTransactions is refused, since nothing could be rolled back", async () => {
  const { db } = await startBlog({ ormOptions: { disableTransactions: true } });
  expect(await codeOf(db.transaction(vi.fn()))).toBe('TRANSACTION_MISUSE');
});

test('closing rolls back a transaction that is still running, and refuses new ones', async () => {
  const { db, authors, names, column } = await startBlog();
  expect(await codeOf(db.transaction(() => authors.insert({ name: 'cy' }).then(() => db.close())))).toBe(
    'CLOSED',
  );
  expect(await codeOf(db.transaction(vi.fn()))).toBe('CLOSED');
  expect(await names()).toEqual(['ada', 'bob']);
  expect(await column(IN_TRANSACTION)).toEqual([0]);
});
