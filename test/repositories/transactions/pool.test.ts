import { expect, test } from 'vitest';
import { Author, codeOf, IN_TRANSACTION, startBlog } from '../scopes/blog.ts';

const POOL_SIZE = 2;
const ormOptions = { pool: { max: POOL_SIZE, idleTimeoutMillis: 600_000 } };
const times = (count, work) => Promise.all(Array.from({ length: count }, (_, number) => work(number)));

async function checkedOut(orm) {
  const pool = await orm.em.getConnection().getNativeClient();
  return pool.totalCount - pool.idleCount;
}

test('transactions whose backends are terminated fail, and give their places in the pool back', async () => {
  const { db, orm, sql, authors, names } = await startBlog({ ormOptions });
  const terminated = async (em) => {
    await em.insert(Author, { name: 'lost' });
    const [{ pid }] = await em.execute('select pg_backend_pid() as pid');
    await sql('select pg_terminate_backend($1, 60000)', [pid]);
  };
  const ways = [
    () => db.transaction(({ em }) => terminated(em)),
    () => db.transaction(({ em }) => terminated(em).then(() => authors.count())),
    () => db.transaction(() => db.transaction(({ em }) => terminated(em), { nested: 'savepoint' })),
    () => orm.em.fork().transactional(terminated),
    () => db.transaction(({ em }) => em.execute('select pg_terminate_backend(pg_backend_pid())')),
  ];
  for (const way of ways) expect(await codeOf(way)).not.toBe('no error');
  await expect.poll(() => checkedOut(orm)).toBe(0);
  await db.transaction(() => authors.create({ name: 'cy' }));
  expect(await names()).toEqual(['ada', 'bob', 'cy']);
});

test('a transaction whose read meets a silent network rejects, and lets go of its connection', async () => {
  const { db, orm, proxy, authors, column } = await startBlog({ ormOptions, proxied: true, timeoutMs: 2000 });
  const silenced = db.transaction(async () => {
    await authors.insert({ name: 'lost' });
    proxy.fail('black-hole', ['other']);
    await authors.count();
  });
  expect(await codeOf(silenced)).toBe('UNAVAILABLE');
  proxy.heal();
  await expect.poll(() => checkedOut(orm)).toBe(0);
  await expect.poll(() => column(IN_TRANSACTION)).toEqual([0]);
});

test('a rollback on a silent network ends, though a hook took a connection before the BEGIN did', async () => {
  const { db, orm, proxy, authors, column, names } = await startBlog({
    ormOptions,
    proxied: true,
    timeoutMs: 1000,
  });
  const hookRows = [];
  orm.em.getEventManager().registerSubscriber({
    beforeTransactionStart: async () =>
      void hookRows.push(...(await orm.em.getConnection().execute('select 1 as one'))),
  });
  const silenced = db.transaction(async () => {
    await authors.insert({ name: 'lost' });
    proxy.fail('black-hole', ['other']);
    throw new Error('changed my mind');
  });
  // Polled, so that a rollback which hangs fails here and not by the test's own time limit.
  let outcome;
  void codeOf(silenced).then((code) => (outcome = code));
  await expect.poll(() => outcome).toBe('changed my mind');
  expect(hookRows).toEqual([{ one: 1 }]);
  proxy.heal();
  await expect.poll(() => checkedOut(orm)).toBe(0);
  await expect.poll(() => column(IN_TRANSACTION)).toEqual([0]);
  expect(await names()).toEqual(['ada', 'bob']);
});

test('loads that hang on dead connections, or on new ones that never open, do not use up the pool', async () => {
  const { db, orm, proxy } = await startBlog({ ormOptions, proxied: true, timeoutMs: 2000 });
  const query = db.query({
    name: 'count',
    load: (_, { em, dependsOn }) => (dependsOn(Author), em.count(Author)),
  });
  await query.get('warm');
  proxy.fail('black-hole', ['other']);
  const outcomes = await times(5 * POOL_SIZE, (key) => codeOf(query.get(key)));
  expect(new Set(outcomes)).toEqual(new Set(['UNAVAILABLE']));

  // The dead sockets stay silent for good. Nothing but the reads themselves clears them.
  proxy.heal();
  await expect.poll(() => query.get('after').catch(({ code }) => code)).toBe(2);
  await expect.poll(() => checkedOut(orm)).toBe(0);
});
