import { describe, expect, test, vi } from 'vitest';
import { deferred } from '../../../cache/support/deferred.ts';
import { createPermissions, RbacUser } from '../../../src/permissions/index.ts';
import { GrantSets } from '../../../src/permissions/memory/grant-sets.ts';
import { RoleJoiner } from '../../../src/permissions/roles/role-joiner.ts';
import { SharedRoles } from '../../../src/permissions/roles/shared-roles.ts';
import { grantSharing } from '../../../src/permissions/sharing.ts';
import { coreOf } from '../../../repositories/core-access.ts';
import { range } from '../../cache/redis/notes.ts';
import { useTopology } from '../../cache/redis/topologies.ts';
import { NEVER_MS, withFaultyService } from '../../support/faulty-service.ts';
import { lacksRedis } from '../../support/redis-server.ts';
import { startPermissionService } from '../../support/service.ts';
import { PATIENT, withPolicy } from './support.ts';

const REVOKE_FROM_ROLE = 'delete from rbac.role_permissions';
const BAN = `insert into rbac.roles values ('banned');
  insert into rbac.role_permissions values ('banned', 'article:edit', 'deny');
  insert into rbac.role_parents values ('editor', 'banned')`;

/** Users 1 to 100 are editors, like ada. The service hears of no change until it asks. */
async function withManyEditors(options = {}) {
  const service = await withFaultyService({
    maxStalenessMs: NEVER_MS,
    pollIntervalMs: NEVER_MS,
    timeoutMs: NEVER_MS,
    ...options,
  });
  service.proxy.fail('black-hole', ['listen']);
  const change = (text) => service.sql(text).then(() => service.db.sync());
  await change(`insert into rbac.users select generate_series(1, 100);
    insert into rbac.user_roles (user_id, role) select generate_series(1, 100), 'editor'`);
  const answers = async (users = range(100)) => [
    ...new Set(await Promise.all(users.map((user) => service.permissions.can(user, 'article:edit')))),
  ];
  return { ...service, change, answers };
}

test.each([
  ['a revoke', REVOKE_FROM_ROLE],
  ['a new parent that denies', BAN],
  ['a change to the whole table', 'truncate rbac.role_permissions'],
])('after %s, the holders are answered with one reading of the role', async (_, write) => {
  const { db, permissions, change, answers } = await withManyEditors();
  expect(await answers()).toEqual([true]);
  const page = await permissions.for(1);
  await change(write);
  const { loads, entries, catchUps } = db.stats();
  expect(await answers()).toEqual([false]);
  expect(db.stats()).toMatchObject({ loads, entries, catchUps: catchUps + 1 });
  expect([page.can('article:edit'), (await permissions.for(1)).can('article:edit')]).toEqual([true, false]);
  coreOf(db).engine.memory.clear();
  expect(db.stats()).toMatchObject({ bytes: 0, tags: 0 });
});

test.each([
  ['a revoke', [REVOKE_FROM_ROLE]],
  [
    'a revoke with the triggers off',
    [`alter table rbac.role_permissions disable trigger user; ${REVOKE_FROM_ROLE}`],
  ],
  ['a revoke whose journal is gone', [REVOKE_FROM_ROLE, 'truncate leasehold.journal']],
  ['a new parent that denies', [BAN]],
])('a large batch is not joined with the roles from before %s', async (_, writes) => {
  const { sql, answers } = await withManyEditors();
  expect(await answers(range(20))).toEqual([true]);
  for (const write of writes) await sql(write);
  expect(await answers(range(20, 21))).toEqual([false]);
  expect(await answers(range(20, 41))).toEqual([false]);
});

test.each([
  ['alone', []],
  ['in a large batch', range(20)],
])('a user loaded %s is not joined with a grant from after their assignment expired', async (_, others) => {
  const { sql, change, permissions } = await withManyEditors();
  await change("insert into rbac.roles values ('temp'); insert into rbac.permissions values ('pay')");
  await change(
    "insert into rbac.user_roles (user_id, role, expires_at) values ('bob', 'temp', now() + interval '0.5 s')",
  );
  const { begin } = RoleJoiner.prototype;
  // Between the load and its join, the assignment expires and then the role gains the grant.
  using _spy = vi.spyOn(RoleJoiner.prototype, 'begin').mockImplementationOnce(function (...given) {
    let join;
    const ready = sql('select pg_sleep_until(max(expires_at)) from rbac.user_roles')
      .then(() => change("insert into rbac.role_permissions values ('temp', 'pay')"))
      .then(() => (join = begin.apply(this, given)).ready);
    return { ready, admit: (...args) => join.admit(...args), end: () => join.end() };
  });
  const [allowed] = await Promise.all(['bob', ...others].map((user) => permissions.can(user, 'pay')));
  expect(allowed).toBe(false);
});

test('roles that are read again stay within maxBytes', async () => {
  const maxBytes = 2 ** 20;
  const { db, change, answers } = await withManyEditors({ maxBytes });
  await change(`insert into rbac.roles select 'own' || generate_series(1, 100);
    insert into rbac.role_parents select 'own' || generate_series(1, 100), 'editor';
    update rbac.user_roles set role = 'own' || user_id where user_id ~ '^\\d'`);
  expect(await answers()).toEqual([true]);
  await change(`insert into rbac.permissions select repeat('x', 100) || generate_series(1, 200);
    insert into rbac.role_permissions select 'editor', name from rbac.permissions where name like 'x%'`);
  using install = vi.spyOn(SharedRoles.prototype, 'install');
  expect(await answers([1])).toEqual([true]);
  const textBytes = install.mock.calls.reduce((sum, [, text]) => sum + text.length, 0);
  expect(textBytes).toBeLessThan(db.stats().bytes);
  expect(db.stats()).toMatchObject({ entries: 101, bytes: expect.toSatisfy((bytes) => bytes <= maxBytes) });
  expect(await answers()).toEqual([true]);
  coreOf(db).engine.memory.clear();
  expect(db.stats().bytes).toBe(0);
});

test("a user with too many roles pushes out nobody, even beside another's miss", async () => {
  const { db, change, answers } = await withManyEditors({ maxBytes: 2 ** 19 });
  await change(`insert into rbac.roles select 'r' || generate_series(1, 3000);
    insert into rbac.user_roles (user_id, role) select 'bob', name from rbac.roles`);
  expect(await answers()).toEqual([true]);
  const { entries } = db.stats();
  expect(await answers(['nobody', 'bob'])).toEqual([false, true]);
  expect(db.stats()).toMatchObject({ entries: entries + 1, bypasses: { 'too-large': 1 } });
});

test('a lone user is loaded with no catch-up, whether their roles are known or not', async () => {
  const { db, change, answers } = await withManyEditors();
  await change(
    "insert into rbac.roles values ('new'); insert into rbac.user_roles (user_id, role) values (2, 'new')",
  );
  const { loads, hits, catchUps } = db.stats();
  for (const user of [1, 2, 1, 2]) expect(await answers([user])).toEqual([true]);
  expect(db.stats()).toMatchObject({ loads: loads + 2, hits: hits + 2, catchUps });
});

test('a check is answered though every reading of its role is overtaken, or cannot be proven', async () => {
  const { sql, permissions, change, answers } = await withManyEditors();
  await answers([1, 2]);
  await change(BAN);
  const { catchUp } = RoleJoiner.prototype;
  using proofs = vi.spyOn(RoleJoiner.prototype, 'catchUp').mockImplementation(async function () {
    await sql("delete from rbac.role_parents; insert into rbac.role_parents values ('editor', 'banned')");
    return catchUp.call(this);
  });
  for (const first of [1, 51]) {
    expect(await answers([first])).toEqual([false]);
    expect((await permissions.for(2)).can('article:edit')).toBe(false);
    expect(await answers(range(50, first))).toEqual([false]);
    proofs.mockResolvedValue(false);
  }
});

test('with room for one entry, a large batch is loaded once', async () => {
  const { db, answers } = await withManyEditors({ maxEntries: 1 });
  const { loads } = db.stats();
  expect(await answers()).toEqual([true]);
  expect(db.stats()).toMatchObject({ loads: loads + 100, entries: 1 });
});

test('a role that grows too large is answered, and evicts only those who hold it', async () => {
  const { db, permissions, change, answers } = await withManyEditors({ maxBytes: 400_000 });
  await Promise.all([answers(range(20)), permissions.can('bob', 'p7')]);
  await change(`insert into rbac.permissions select 'p' || generate_series(1, 5000);
    insert into rbac.role_permissions (role, permission) select 'editor', 'p' || generate_series(1, 5000)`);
  for (const users of [[1], range(40), range(40)]) expect(await answers(users)).toEqual([true]);
  expect(await permissions.can('ada', 'p7')).toBe(true);
  expect(db.stats().entries).toBe(1);
  expect(db.stats().bytes).toBeLessThan(2000);
});

test('a role whose text alone outgrows the cache is answered, and pushes out nobody', async () => {
  const { db, permissions, change, answers } = await withManyEditors({ maxBytes: 400_000 });
  // bob has no role, and is less recent than the editors, so he would go before them.
  expect(await answers(['bob'])).toEqual([false]);
  expect(await answers(range(20))).toEqual([true]);
  await change(`insert into rbac.permissions select repeat('x', 100) || generate_series(1, 5000);
    insert into rbac.role_permissions select 'editor', name from rbac.permissions where name like 'x%'`);
  expect(await permissions.can(1, `${'x'.repeat(100)}7`)).toBe(true);
  expect(await answers(range(20))).toEqual([true]);
  const { hits, loads } = db.stats();
  expect(await answers(['bob'])).toEqual([false]);
  expect(db.stats()).toMatchObject({ hits: hits + 1, loads });

  await change("delete from rbac.role_permissions where permission = 'article:edit'");
  expect(await answers(range(20))).toEqual([false]);
});

/** Users 1 to 20 each hold a role of their own too, with some 40 KB of grants, and all those roles have changed. */
async function withLargeStaleRoles(options) {
  const service = await withManyEditors(options);
  await service.change(`insert into rbac.roles select 'own' || generate_series(1, 20);
    insert into rbac.user_roles (user_id, role) select n, 'own' || n from generate_series(1, 20) n;
    insert into rbac.permissions select repeat('x', 200) || generate_series(1, 200);
    insert into rbac.role_permissions select r.name, p.name from rbac.roles r, rbac.permissions p
      where r.name like 'own%' and p.name like 'x%'`);
  await service.answers(range(20));
  await service.change("delete from rbac.role_permissions where permission like '%x1'");
  const { engine } = coreOf(service.db);
  const { query } = engine;
  const readings = [];
  /** Counts the own roles in each reading, and lets `before` delay or fail it. */
  const onReading = (before) =>
    vi.spyOn(engine, 'query').mockImplementation(async (text, ...rest) => {
      if (/with recursive reached/.test(text))
        await before(readings.push(text.match(/own\d+/g)?.length ?? 0));
      return query(text, ...rest);
    });
  return { ...service, readings, onReading };
}

test('a reading takes few roles that nobody asked for, and none of them twice', async () => {
  const { answers, readings, onReading } = await withLargeStaleRoles();
  onReading(() => Promise.reject(new Error('too slow')));
  for (const _ of range(5)) expect(await answers([1])).toEqual([true]);
  expect(Math.max(...readings)).toBeLessThan(10);
  expect(readings.at(-1)).toBe(1);
});

test('a user who is read with their roles does not wait for a reading that hangs', async () => {
  const { answers, change, onReading } = await withLargeStaleRoles();
  await change(BAN);
  const [sent, released] = [deferred(), deferred()];
  onReading(() => (sent.resolve(), released.promise));
  const waiting = answers([1]);
  await sent.promise;
  expect(await answers([50])).toEqual([false]);
  released.resolve();
  expect(await waiting).toEqual([false]);
});

test("a large batch gives up on another's reading that hangs, and reads for itself", async () => {
  const { answers, change, onReading } = await withLargeStaleRoles({ timeoutMs: 4000 });
  await change(BAN);
  const sent = deferred();
  onReading(() => (sent.resolve(), new Promise(() => {})));
  const waiting = answers([1]);
  await sent.promise;
  expect([await answers(range(30, 50)), await waiting]).toEqual([[false], [false]]);
});

test('a slow reading answers a check that has given up on it and is reading for itself', async () => {
  const { db, answers, change } = await withManyEditors({ timeoutMs: 4000 });
  await answers([1]);
  await change(BAN);
  const { engine } = coreOf(db);
  const [released, tryPrepared, query] = [deferred(), engine.tryPrepared.bind(engine), engine.query];
  let statements = 0;
  const held = (send) => (statements++ === 0 ? released.promise.then(send) : new Promise(released.resolve));
  vi.spyOn(engine, 'tryPrepared').mockImplementation((...args) => held(() => tryPrepared(...args)));
  vi.spyOn(engine, 'query').mockImplementation((...args) => held(() => query(...args)));
  expect([await answers([1]), statements]).toEqual([[false], 2]);
});

test('the audit finds a role that changed unannounced, and has it read again for every holder', async () => {
  const { db, sql, answers } = await withManyEditors({ auditRate: 1 });
  await answers([1, 2]);
  await sql(
    `begin; ${REVOKE_FROM_ROLE}; delete from leasehold.journal where xid = pg_current_xact_id(); commit`,
  );
  await expect.poll(() => answers([1]).then(() => db.stats().auditMismatches)).toBe(1);
  expect(await answers([2])).toEqual([false]);
});

test('a check looks in few sets, however many roles, tenants and expiries its user has', async () => {
  const { db, permissions, change, allowed } = await withPolicy({ users: ['ada'], permissions: ['a:*'] });
  await change(`insert into rbac.roles select generate_series(1, 100);
    insert into rbac.permissions select kind || name from rbac.roles, unnest('{a:,own:}'::text[]) kind;
    insert into rbac.role_permissions (role, permission) select name, 'a:' || name from rbac.roles;
    insert into rbac.user_roles (user_id, role, tenant)
      select 'ada', n, case when n > 80 then 't' || n when n > 40 then 'acme' end from generate_series(1, 100) n;
    insert into rbac.user_permissions (user_id, permission, expires_at)
      select 'ada', 'own:' || n, now() + n * interval '1 day' from generate_series(1, 100) n`);
  const names = ['a:1', 'a:41', 'a:81', 'a:other', 'own:100'];
  expect(await allowed('ada', names)).toEqual(['a:1', 'own:100']);
  expect(await allowed('ada', names, { tenant: 't81' })).toEqual(['a:1', 'a:81', 'own:100']);
  const page = await permissions.for('ada', { tenant: 'acme' });

  await change("insert into rbac.role_permissions values (42, 'a:1', 'deny'), (2, 'a:*', 'allow')");
  expect(await allowed('ada', names, { tenant: 'acme' })).toEqual(names.slice(1));
  expect(names.filter((name) => page.can(name))).toEqual(['a:1', 'a:41', 'own:100']);

  const load = async (_, { dependsOn }) => (
    dependsOn(RbacUser),
    range(100).map((n) => ({ permissions: [`a:${n}`], tenant: n > 50 ? n : null }))
  );
  for (const checks of [permissions, await createPermissions(db, { source: { load } })]) {
    await checks.can('ada', 'a:2');
    using verdicts = vi.spyOn(GrantSets.prototype, 'verdictOfAll');
    expect(await checks.can('ada', 'a:2', { tenant: 'acme' })).toBe(true);
    expect((await checks.for('ada', { tenant: 60 })).can('a:2')).toBe(true);
    expect(Math.max(...verdicts.mock.calls.map(([sets]) => sets.length))).toBeOneOf([1, 2]);
  }
  coreOf(db).engine.memory.clear();
  expect(db.stats().bytes).toBe(0);
});

test('a set that is held in many tenants is written to Redis once', () => {
  const { encode, decode } = grantSharing('shape', undefined);
  const grants = range(50).map((tenant) => ({ set: '"+article:edit"', tenant: `${tenant}` }));
  expect(JSON.stringify(encode(grants)).match(/article/g)).toHaveLength(1);
  expect(decode(encode(grants))).toEqual(grants);
});

describe.skipIf(lacksRedis())('with Redis', () => {
  const topology = useTopology();

  test("users outlive their role's edit there, and one whose roles are known costs no catch-up", async () => {
    const options = { redis: topology.url, redisTimeoutMs: 1000 };
    const { db, url, change, answers } = await withManyEditors(options);
    const other = await startPermissionService(url, { ...PATIENT, ...options });
    await Promise.all(range(100).map((user) => other.permissions.can(user, 'article:edit')));
    await other.db.close();

    // The first one's catch-up proves the role.
    expect(await answers([2])).toEqual([true]);
    const { loads, catchUps } = db.stats();
    expect(await answers([1])).toEqual([true]);
    expect(db.stats()).toMatchObject({ sharedHits: 2, catchUps });
    await change(BAN);
    expect(await answers()).toEqual([false]);
    expect(db.stats()).toMatchObject({ sharedHits: 100, loads });
  });
});
