import { expect, test, vi } from 'vitest';
import { deferred } from '../../../cache/support/deferred.ts';
import { Author, codeOf, notFailingWith, Post, startBlog } from '../scopes/blog.ts';

async function loadName(id, { em, dependsOn }) {
  dependsOn(Author, { id });
  return (await em.findOne(Author, id))?.name ?? null;
}

async function startWithQuery(loader = loadName, options = {}) {
  const blog = await startBlog(options);
  const load = vi.fn(loader);
  return { ...blog, load, query: blog.db.query({ name: 'test', load }) };
}

test('a value is loaded once, and again only after a change to what it declared', async () => {
  const { db, sql, query, load } = await startWithQuery();
  expect([await query.get(1), await query.get(1)]).toEqual(['ada', 'ada']);
  await sql("update author set name = 'Bob' where id = 2");
  expect(await query.get(1, { consistency: 'strict' })).toBe('ada');
  expect(db.stats()).toMatchObject({ hits: 2, misses: 1, loads: 1 });
  await sql("update author set name = 'Ada' where id = 1");
  expect(await query.get(1, { consistency: 'strict' })).toBe('Ada');
  expect(await query.get(1, { consistency: 'bypass' })).toBe('Ada');
  expect(load).toHaveBeenCalledTimes(3);
});

test.each([null, undefined, 0, false, []])(
  '%o is cached, and evicted when the row appears',
  async (nothing) => {
    const { sql, query, load } = await startWithQuery(
      async (id, context) => (await loadName(id, context)) ?? nothing,
    );
    expect([await query.get(3), await query.get(3)]).toEqual([nothing, nothing]);
    expect(load).toHaveBeenCalledOnce();
    await sql("insert into author (name) values ('cy')");
    expect(await query.get(3, { consistency: 'strict' })).toBe('cy');
  },
);

test('200 readers share one load; if it fails all get the error, and the next read tries again', async () => {
  const { query, load } = await startWithQuery();
  const crowd = () =>
    Promise.all(Array.from({ length: 200 }, () => query.get(1).catch((error) => error.message)));
  load.mockRejectedValueOnce(new Error('broken'));
  expect(new Set(await crowd())).toEqual(new Set(['broken']));
  expect(load).toHaveBeenCalledOnce();
  expect(new Set(await crowd())).toEqual(new Set(['ada']));
  expect(load).toHaveBeenCalledTimes(2);
});

test('a load that a change overtook is not stored, nor given to a caller who came after the change', async () => {
  const { db, sql, query, load } = await startWithQuery();
  const [hasRead, resume] = [deferred(), deferred()];
  load.mockImplementationOnce(async (id, context) => {
    const name = await loadName(id, context);
    hasRead.resolve();
    return resume.promise.then(() => name);
  });
  const early = query.get(1);
  await hasRead.promise;
  await sql("update author set name = 'Ada' where id = 1");
  await db.sync();
  const late = query.get(1);
  resume.resolve();
  expect([await early, await late, await query.get(1)]).toEqual(['ada', 'Ada', 'Ada']);
});

test('each caller has a copy, of the key as well as the value', async () => {
  const make = () => ({
    list: [1n],
    at: new Date(0),
    bytes: Buffer.from('a'),
    names: new Set(['a']),
    byId: new Map([[1, {}]]),
  });
  const kept = make();
  const { query } = await startWithQuery(
    (key, { dependsOn }) => (dependsOn(Author), Object.assign(kept, { id: key.id })),
  );
  const key = { id: 1 };
  const sharing = Promise.all([query.get(key), query.get(key)]);
  key.id = 2;
  const [mine, theirs] = await sharing;
  for (const value of [mine, kept, await query.get({ id: 1 })]) {
    value.list.push(2);
    value.at.setTime(1);
    value.bytes.fill(0);
    value.names.clear();
    value.byId.get(1).edited = true;
  }
  expect([theirs, await query.get({ id: 1 })]).toEqual([
    { ...make(), id: 1 },
    { ...make(), id: 1 },
  ]);
});

test('keys that JSON cannot tell apart are different keys', async () => {
  let loads = 0;
  const { query } = await startWithQuery((_, { dependsOn }) => (dependsOn(Author), ++loads));
  const keys = [
    1,
    '1',
    1n,
    [1],
    null,
    undefined,
    NaN,
    {},
    { a: undefined },
    new Date(0),
    new Date(0).toJSON(),
  ];
  const first = await Promise.all(keys.map((key) => query.get(key)));
  expect(new Set(first).size).toBe(keys.length);
  expect(await Promise.all(keys.map((key) => query.get(key)))).toEqual(first);
});

test.each([
  ['not-plain-data', (id, { em, dependsOn }) => (dependsOn(Author), em.findOne(Author, id))],
  ['no-dependencies', () => ({ name: 'ada' })],
  ['unwatched-table', (_, { dependsOn }) => (dependsOn(Author), dependsOn('elsewhere'), { name: 'ada' })],
])('a result is returned but not cached for the reason %s, with one warning', async (reason, loader) => {
  const { db, query, warnings } = await startWithQuery(loader);
  const [one, other] = await Promise.all([query.get(1), query.get(1)]);
  expect([one.name, other.name, one === other]).toEqual(['ada', 'ada', false]);
  await query.get(1);
  expect(db.stats()).toMatchObject({ hits: 0, bypasses: { [reason]: 2 } });
  expect(warnings).toEqual([expect.stringContaining('query:test is not cached')]);
});

test.each([
  ['db.transaction', ({ db }, work) => db.transaction(work)],
  ['em.transactional', ({ orm }, work) => orm.em.fork().transactional(work)],
])('in %s the loader reads that transaction, and nothing of it is kept', async (_, transact) => {
  const service = await startWithQuery();
  const { query, authors } = service;
  await query.get(1);
  const undone = transact(service, async () => {
    await authors.nativeUpdate({}, { name: 'uncommitted' });
    expect([await query.get(1), await query.get(2)]).toEqual(['uncommitted', 'uncommitted']);
    throw new Error('undo');
  });
  await expect(undone).rejects.toThrow('undo');
  expect([await query.get(1), await query.get(2)]).toEqual(['ada', 'bob']);
});

test("an old snapshot's reads do not enter the cache", async () => {
  const { db, sql, query } = await startWithQuery();
  const readOld = async () => {
    await query.get(2);
    await sql("update author set name = 'Ada' where id = 1");
    await db.sync();
    return query.get(1);
  };
  expect(await db.transaction(readOld, { isolationLevel: 'repeatable read' })).toBe('ada');
  expect(await query.get(1)).toBe('Ada');
});

test("a loader sees none of its caller's edits, filters, schema, session or signal", async () => {
  const { db, orm, query } = await startWithQuery(async (_, { em, dependsOn }) => {
    dependsOn(Author);
    const [{ tenant }] = await orm.em.execute(
      "select nullif(current_setting('app.tenant', true), '') as tenant",
    );
    const { name } = await em.findOne(Author, 1);
    return {
      tenant,
      name,
      posts: await em.fork().count(Post),
      params: orm.em.getFilterParams('by'),
      isAmbient: orm.em.getContext() === em,
    };
  });
  const request = new AbortController();
  const work = async ({ em }) => {
    (await em.findOne(Author, 1)).name = 'unsaved';
    em.schema = 'tenant';
    em.setFilterParams('by', { author: 2 });
    em.addFilter({ name: 'none', cond: { id: 0 } });
    request.abort();
    return query.get();
  };
  const options = {
    session: { variables: { 'app.tenant': 'acme' } },
    signal: request.signal,
    onUnsaved: 'discard',
  };
  expect(await db.scope(work, options)).toEqual({
    tenant: null,
    name: 'ada',
    posts: 2,
    params: undefined,
    isAmbient: true,
  });
});

test('a loader can read one state in a transaction of its own, and is still cached', async () => {
  const { db, sql, query, load } = await startWithQuery(async (id, { em, dependsOn }) => {
    const readTwice = async () => {
      const before = await em.count(Post);
      await sql('delete from post');
      return [before, await em.count(Post)];
    };
    dependsOn(Author, { id });
    return db.transaction(readTwice, { isolationLevel: 'repeatable read', readOnly: true });
  });
  expect([await query.get(1), await query.get(1)]).toEqual([
    [2, 2],
    [2, 2],
  ]);
  expect(load).toHaveBeenCalledOnce();
});

test('a loader reads the primary, though MikroORM prefers replicas', async () => {
  const lagging = await startBlog();
  const { orm, sql, query } = await startWithQuery(loadName, {
    ormOptions: { replicas: [{ clientUrl: lagging.url, dbName: lagging.name }] },
  });
  await sql("update author set name = 'Ada' where id = 1");
  expect((await orm.em.fork().findOne(Author, 1)).name).toBe('ada');
  expect(await query.get(1)).toBe('Ada');
});

test('bad input is refused', async () => {
  const { db, query, authors, load } = await startWithQuery();
  const ada = await authors.findOne(1);
  const options = {
    nothing: () => db.query(),
    noName: () => db.query({ load }),
    noLoader: () => db.query({ name: 'other' }),
    taken: () => db.query({ name: 'test', load }),
    unknown: () => db.query({ name: 'other', load, ttl: 5 }),
    misspelt: () => query.get(1, { consistancy: 'strict' }),
  };
  const keys = {
    entity: () => query.get(ada),
    huge: () => query.get('x'.repeat(200_000)),
    consistency: () => query.get(1, { consistency: 'eventual' }),
  };
  expect(await notFailingWith('INVALID_OPTION', options)).toEqual({});
  expect(await notFailingWith('INVALID_ARGUMENT', keys)).toEqual({});
  expect(load).not.toHaveBeenCalled();
  await db.close();
  expect(await codeOf(query.get(1))).toBe('CLOSED');
});
