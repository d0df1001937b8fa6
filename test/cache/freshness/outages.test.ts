import { fork } from 'node:child_process';
import { once } from 'node:events';
import { describe, expect, onTestFinished, test } from 'vitest';
import { PostgresServer } from '../../../scripts/postgres-server.ts';
import { RbacRole, RbacUser } from '../../../src/permissions/index.ts';
import { connect, createDatabase } from '../../support/database.ts';
import { FaultProxy } from '../../support/fault-proxy.ts';
import { NEVER_MS, ONLY_WHEN_ASKED, outlast, withFaultyService } from '../../support/faulty-service.ts';
import {
  REVOKE_ADA,
  SAMPLE_POLICY,
  startPermissionService,
  withSamplePolicy,
} from '../../support/service.ts';

test('a deaf listener costs lag and nothing else: the heartbeat evicts, and hits go on', async () => {
  const { db, proxy, sql, permissions, adaMayEdit } = await withFaultyService({ maxStalenessMs: 300 });
  await permissions.can('bob', 'article:edit');
  proxy.fail('black-hole', ['listen']);
  await sql(REVOKE_ADA);
  await outlast(300);
  expect(await adaMayEdit()).toBe(false);

  const { hits } = db.stats();
  await expect
    .poll(() => permissions.can('bob', 'article:edit').then(() => db.stats().hits))
    .toBeGreaterThan(hits);
});

test('a cut-off read rejects before a timer of timeoutMs that was set with it fires', async () => {
  const { db, proxy, adaMayEdit } = await withFaultyService({ maxStalenessMs: NEVER_MS, timeoutMs: 3000 });
  const users = db.repository(RbacUser);
  const reads = [
    adaMayEdit,
    (options) => users.findOne('ada', options),
    (options) => db.repository(RbacRole).plain.find({}, { ...options }),
  ];
  for (const read of reads) await read();
  proxy.fail('black-hole');
  // Each strict read first waits a second for a catch-up, which must count against its time.
  const pending = [
    db.sync(),
    ...reads.flatMap((read) => [read({ consistency: 'strict' }), read({ consistency: 'bypass' })]),
  ];
  const outcomes = Promise.all(pending.map((read) => read.catch(({ code }) => code)));
  // Timers fire in order however slow the machine is; the extra turn lets those that are due together finish.
  const tooLate = outlast(3000)
    .then(() => outlast(100))
    .then(() => 'too late');
  expect(await Promise.race([outcomes, tooLate])).toEqual(pending.map(() => 'UNAVAILABLE'));
});

test.each(['cut', 'black-hole'])(
  'after connections are %s it recovers unaided, and reloads only what changed',
  async (fault) => {
    const { db, proxy, sql, permissions, adaMayEdit } = await withFaultyService({
      maxStalenessMs: 200,
      timeoutMs: 2000,
    });
    await sql('insert into rbac.users select n::text from generate_series(1, 100) n');
    await db.sync();
    const everyone = ['ada', ...Array.from({ length: 100 }, (_, n) => n + 1)];
    const checkAll = () =>
      Promise.all(everyone.map((user) => permissions.can(user, 'article:edit', { consistency: 'strict' })));
    await checkAll();

    proxy.fail(fault);
    await sql(REVOKE_ADA);
    await outlast(200);
    await expect(adaMayEdit()).rejects.toMatchObject({ code: 'UNAVAILABLE' });
    proxy.heal();
    await expect
      .poll(() => db.health())
      .toEqual({ ready: true, listener: 'listening', redis: 'off', problems: [] });

    const before = db.stats();
    expect(await checkAll()).not.toContain(true);
    expect(db.stats().loads - before.loads).toBe(1);
    expect(db.stats().resets).toBe(0);
  },
);

test('strict reads stay hits and share one catch-up', async () => {
  const { db, proxy, adaMayEdit } = await withFaultyService(ONLY_WHEN_ASKED);
  proxy.fail('black-hole', ['listen']);
  await db.sync();
  const before = db.stats();
  await Promise.all(Array.from({ length: 200 }, () => adaMayEdit({ consistency: 'strict' })));
  expect(db.stats()).toMatchObject({
    hits: before.hits + 200,
    loads: before.loads,
    catchUps: before.catchUps + 1,
  });
});

test("reads wait for this process's permission change, and not for its other commits", async () => {
  const { db, admin, proxy, adaMayEdit } = await withFaultyService(ONLY_WHEN_ASKED);
  proxy.fail('black-hole', ['listen']);
  const readDuringCatchUpOf = async (write) => {
    await db.sync();
    proxy.fail('hold-replies', ['catch-up']);
    const written = write();
    await expect.poll(() => proxy.holdsReply).toBe(true);
    const { hits } = db.stats();
    const read = adaMayEdit();
    const wasImmediate = db.stats().hits > hits;
    proxy.heal(['catch-up']);
    await written;
    return { wasImmediate, allowed: await read };
  };
  const otherCommit = () => db.transaction(({ em }) => em.execute("insert into rbac.roles values ('other')"));
  expect(await readDuringCatchUpOf(otherCommit)).toEqual({ wasImmediate: true, allowed: true });
  const revoke = () => admin.unassignRole({ user: 'ada', role: 'editor' });
  expect(await readDuringCatchUpOf(revoke)).toEqual({ wasImmediate: false, allowed: false });
});

test("checks go on while the ORM's pool is exhausted", async () => {
  const { orm, sql, permissions } = await withSamplePolicy({ ormOptions: { pool: { max: 1 } } });
  const held = await (await orm.em.getConnection().getNativeClient()).connect();
  onTestFinished(() => held.release());
  expect(await permissions.can('ada', 'article:edit')).toBe(true);
  await sql(REVOKE_ADA);
  expect(await permissions.can('ada', 'article:edit', { consistency: 'strict' })).toBe(false);
});

describe('close()', () => {
  test.each([
    ['healthy', 'none', undefined],
    ['deaf', 'black-hole', ['listen']],
    ['black-holed', 'black-hole', undefined],
    ['reconnecting', 'cut', undefined],
  ])('lets a %s process exit by itself', async (_, fault, roles) => {
    const { url } = await createDatabase();
    const proxy = await FaultProxy.start(url);
    const child = fork(new URL('closing-process.ts', import.meta.url), [proxy.through(url)], {
      execArgv: [],
    });
    onTestFinished(() => child.kill('SIGKILL') && proxy.close().catch(() => {}));
    const exited = once(child, 'exit');
    await once(child, 'message');
    proxy.fail(fault, roles);
    child.send('close');
    expect(await exited).toEqual([0, null]);
    await proxy.close();
  });

  test('ends our connections, refuses later reads, and leaves the ORM open', async () => {
    const { db, orm, sql, permissions } = await withSamplePolicy();
    await permissions.can('ada', 'article:edit');
    await Promise.all([db.close(), db[Symbol.asyncDispose]()]);
    await expect(permissions.can('ada', 'article:edit')).rejects.toMatchObject({ code: 'CLOSED' });
    await expect(db.sync()).rejects.toMatchObject({ code: 'CLOSED' });
    expect(await orm.em.execute('select 1 as one')).toEqual([{ one: 1 }]);
    const ours =
      "select from pg_stat_activity where datname = current_database() and application_name like 'leasehold:%'";
    await expect.poll(() => sql(ours)).toHaveLength(0);
  });
});

describe('a new epoch empties the cache', () => {
  test.each(['clean', 'crash'])('after a %s restart', async (how) => {
    const server = await PostgresServer.create();
    onTestFinished(() => server.destroy());
    const { db, permissions, warnings } = await startPermissionService(server.url(), {
      maxStalenessMs: NEVER_MS,
    });
    await (await connect(server.url())).sql(SAMPLE_POLICY);
    expect(await permissions.can('ada', 'article:edit', { consistency: 'strict' })).toBe(true);

    await server.stop(how);
    await server.start();
    await expect.poll(() => db.health().then(({ ready }) => ready)).toBe(true);
    const { loads } = db.stats();
    expect(await permissions.can('ada', 'article:edit')).toBe(true);
    expect(db.stats()).toMatchObject({ resets: 1, loads: loads + 1 });
    expect(warnings.join()).toContain('CACHE_RESET');
  });

  test('when the journal is emptied under a process that has not read it', async () => {
    const { db, proxy, sql, adaMayEdit } = await withFaultyService(ONLY_WHEN_ASKED);
    proxy.fail('black-hole', ['listen']);
    await sql(REVOKE_ADA);
    await sql('truncate leasehold.journal');
    await db.sync();
    expect(await adaMayEdit()).toBe(false);
  });
});
