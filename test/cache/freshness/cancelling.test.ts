import { tmpdir } from 'node:os';
import { expect, onTestFinished, test } from 'vitest';
import { deferred } from '../../../cache/support/deferred.ts';
import { PostgresServer } from '../../../scripts/postgres-server.ts';
import { RbacUser } from '../../../src/permissions/index.ts';
import { lockTables } from '../../support/backends.ts';
import { connect } from '../../support/database.ts';
import { NEVER_MS, withFaultyService } from '../../support/faulty-service.ts';
import { startPermissionService, withSamplePolicy } from '../../support/service.ts';

const QUICK = { maxStalenessMs: NEVER_MS, timeoutMs: 1000 };
const ONE_PLACE = { ...QUICK, ormOptions: { pool: { max: 1 } } };
const codeOf = (work) => work.catch(({ code }) => code);

test('every kind of read that times out behind a lock leaves no backend there', async () => {
  const { db, url, permissions } = await withSamplePolicy(QUICK);
  const users = db.repository(RbacUser);
  const inTransaction = db.query({
    name: 'in-transaction',
    load: (_, { em }) => em.transactional((inside) => inside.count(RbacUser)),
  });
  const withCte = db.query({
    name: 'with-cte',
    load: (id, { em }) => em.execute('with found as (select from rbac.users where id = ?) table found', [id]),
  });
  const lock = await lockTables(url, 'rbac.users');
  const reads = [
    () => users.count(),
    () => users.find({}, { consistency: 'bypass' }),
    () => inTransaction.get(1),
    () => withCte.get('delete'),
    () => permissions.can('ada', 'article:edit'),
    () => db.transaction(() => users.count()),
  ];
  const outcomes = Promise.all(reads.map((read) => codeOf(read())));
  await expect.poll(lock.waiting).not.toEqual([]);
  expect(await outcomes).toEqual(reads.map(() => 'UNAVAILABLE'));
  await expect.poll(lock.waiting).toEqual([]);
  await lock.release();
  expect(await users.count()).toBe(2);
});

test.each(['', '/* web */ ', 'with one as (select) '])(
  'a write that a loader set off is not cancelled with the load: %j',
  async (start) => {
    const { db, orm, url } = await withSamplePolicy(QUICK);
    let written;
    const query = db.query({
      name: 'wakes-a-queue',
      load(_, { em }) {
        written = orm.em.fork().execute(`${start}insert into rbac.users values ('cy') returning id`);
        return em.count(RbacUser);
      },
    });
    const lock = await lockTables(url, 'rbac.users');
    expect(await codeOf(query.get(1))).toBe('UNAVAILABLE');
    await expect.poll(lock.waiting).toHaveLength(1);
    await lock.release();
    expect(await written).toEqual([{ id: 'cy' }]);
  },
);

test("a read that times out leaves the application's slow login alone", async () => {
  const { url } = await withSamplePolicy(QUICK);
  const gate = { current: undefined };
  const password = async () => (await gate.current?.promise, new URL(url).password);
  const { db, orm } = await startPermissionService(url, { ...QUICK, ormOptions: { password } });
  const pool = await orm.em.getConnection().getNativeClient();
  const idle = await Promise.all(Array.from({ length: pool.idleCount }, () => pool.connect()));
  gate.current = deferred();
  const own = orm.em.fork().execute('select 1 as one');
  expect(await codeOf(db.repository(RbacUser).count())).toBe('UNAVAILABLE');
  gate.current.resolve();
  for (const client of idle) client.release();
  expect(await own).toEqual([{ one: 1 }]);
});

test('a loader that goes on after its time gets no connection', async () => {
  const { db } = await withSamplePolicy(QUICK);
  const [givenUp, late] = [deferred(), deferred()];
  const load = () =>
    givenUp.promise.then(() =>
      db.transaction(() => 'begun').then(late.resolve, () => late.resolve('refused')),
    );
  expect(await codeOf(db.query({ name: 'late', load }).get(1))).toBe('UNAVAILABLE');
  givenUp.resolve();
  expect(await late.promise).toBe('refused');
});

test('a catch-up that times out behind a locked journal leaves no backend there', async () => {
  const { db, url, sql } = await withSamplePolicy(QUICK);
  const lock = await lockTables(url, 'leasehold.journal');
  await sql('select pg_current_xact_id()');
  const first = codeOf(db.sync());
  await expect.poll(lock.waiting).toHaveLength(1);
  const [pid] = await lock.waiting();
  expect(await first).toBe('UNAVAILABLE');
  await expect.poll(lock.waiting).not.toContain(pid);
});

test('while cancels are lost a backend keeps its place in the pool, and is cancelled once they arrive', async () => {
  const { db, url, proxy } = await withFaultyService(ONE_PLACE);
  const users = db.repository(RbacUser);
  const lock = await lockTables(url, 'rbac.users');
  proxy.fail('cut', ['cancel']);
  for (let key = 0; key < 4; key++) expect(await codeOf(users.count({ id: `${key}` }))).toBe('UNAVAILABLE');
  expect(await lock.waiting()).toHaveLength(1);
  proxy.heal();
  await expect.poll(lock.waiting).toEqual([]);
  await lock.release();
  expect(await users.count()).toBe(2);
});

test('a cancel that comes late does not hit the next user of the pool', async () => {
  const { db, orm, url, proxy } = await withFaultyService(ONE_PLACE);
  const pidOfNext = async () => (await orm.em.fork().execute('select pg_backend_pid() as pid'))[0].pid;
  const lock = await lockTables(url, 'rbac.users');
  proxy.fail('black-hole', ['cancel']);
  expect(await codeOf(db.repository(RbacUser).count())).toBe('UNAVAILABLE');
  const [pid] = await lock.waiting();
  await lock.release();
  expect(await pidOfNext()).not.toBe(pid);
});

test("a read that times out in the caller's transaction does not spoil it", async () => {
  const { db, url, sql } = await withSamplePolicy(QUICK);
  const lock = await lockTables(url, 'rbac.role_parents');
  const parents = db.query({ name: 'parents', load: (_, { em }) => em.execute('table rbac.role_parents') });
  await db.transaction(async ({ em }) => {
    await em.execute("insert into rbac.roles values ('kept')");
    expect(await codeOf(parents.get(1))).toBe('UNAVAILABLE');
    await lock.release();
  });
  expect(await sql("select from rbac.roles where name = 'kept'")).toHaveLength(1);
});

test('close() cancels what our own connections are waiting for', async () => {
  const { db, url, permissions } = await withSamplePolicy({ maxStalenessMs: NEVER_MS, timeoutMs: NEVER_MS });
  const lock = await lockTables(url, 'rbac.users');
  const check = codeOf(permissions.can('ada', 'article:edit'));
  await expect.poll(lock.waiting).toHaveLength(1);
  await db.close();
  expect(await check).toBe('CLOSED');
  await expect.poll(lock.waiting).toEqual([]);
});

test('the ORM can close while the network is silent', async () => {
  const { db, orm, proxy } = await withFaultyService(ONE_PLACE);
  await db.repository(RbacUser).count();
  proxy.fail('black-hole');
  expect(await codeOf(db.repository(RbacUser).count({ id: 'ada' }))).toBe('UNAVAILABLE');
  await db.close();
  await orm.close(true);
});

test('a cancel needs no free connection, and goes over a unix socket', async () => {
  const settings = { unix_socket_directories: tmpdir(), max_connections: 12 };
  const server = await PostgresServer.create({ settings });
  onTestFinished(() => server.destroy());
  const { db, warnings } = await startPermissionService(server.url(), {
    ...QUICK,
    ormOptions: { host: tmpdir() },
    listenUrl: `postgres://postgres@/postgres?host=${tmpdir()}&port=${server.port}`,
  });
  expect(warnings).toEqual([]);
  const lock = await lockTables(server.url(), 'rbac.users');
  await expect.poll(() => connect(server.url()).catch(({ code }) => code)).toBe('53300');
  await lock.expectCancelled(() => db.repository(RbacUser).count());
});
