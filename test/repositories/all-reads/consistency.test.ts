import { expect, test } from 'vitest';
import { createGuard } from '../../../src/adapters/fastify.ts';
import { RbacUserRole } from '../../../src/permissions/index.ts';
import { connect } from '../../support/database.ts';
import { ONLY_WHEN_ASKED, withFaultyService } from '../../support/faulty-service.ts';
import { REVOKE_ADA, startPermissionService } from '../../support/service.ts';

async function withDeafService() {
  const service = await withFaultyService({ ...ONLY_WHEN_ASKED, reads: 'all' });
  service.proxy.fail('black-hole', ['listen']);
  await service.db.sync();
  const catchUpsOf = async (work) => {
    const before = service.db.stats().catchUps;
    await work();
    return service.db.stats().catchUps - before;
  };
  return { ...service, catchUpsOf };
}

test.each(['strict', 'bypass'])(
  'withConsistency(%j) is the default of every kind of read',
  async (consistency) => {
    const { db, orm, sql, permissions } = await withDeafService();
    const query = db.query({
      name: 'roles',
      load: (_, { em, dependsOn }) => (dependsOn(RbacUserRole), em.count(RbacUserRole)),
    });
    const mirror = db.mirror(RbacUserRole);
    const guard = createGuard(permissions, { user: () => 'ada' })('article:edit');
    const reads = {
      can: () => permissions.can('ada', 'article:edit'),
      'can in a tenant': () => permissions.can('ada', 'article:edit', { tenant: 't' }),
      for: async () => (await permissions.for('ada')).can('article:edit'),
      guard: () =>
        guard({}).then(
          () => true,
          () => false,
        ),
      orm: () => orm.em.fork().count(RbacUserRole),
      repository: () => db.repository(RbacUserRole).count(),
      plain: async () => (await db.repository(RbacUserRole).plain.find({})).length,
      query: () => query.get(),
      mirror: () => mirror.read(() => mirror.read((view) => view.all(RbacUserRole).length)),
    };
    for (const [name, read] of Object.entries(reads)) {
      await sql(
        "insert into rbac.user_roles (user_id, role) values ('ada', 'editor') on conflict do nothing",
      );
      await db.sync();
      for (const _ of [1, 2, 3]) await read();
      await sql(REVOKE_ADA);
      const answers = [await read(), await db.withConsistency(consistency, read)];
      expect([name, ...answers.map(Boolean)]).toEqual([name, true, false]);
    }
  },
);

test("a read's own consistency and an inner default win, and an unknown one is refused", async () => {
  const { db, sql, adaMayEdit } = await withDeafService();
  await sql(REVOKE_ADA);
  await db.withConsistency('strict', async () => {
    expect(await adaMayEdit({ consistency: 'bounded' })).toBe(true);
    expect(await db.withConsistency('bounded', adaMayEdit)).toBe(true);
  });
  await expect(db.withConsistency('strikt', adaMayEdit)).rejects.toMatchObject({ code: 'INVALID_ARGUMENT' });
});

test('a token brings a write to another process, with a catch-up only the first time', async () => {
  const { url, db, adaMayEdit, catchUpsOf } = await withDeafService();
  const writer = await startPermissionService(url);
  await (await connect(url)).sql('begin; select pg_current_xact_id()');
  await writer.orm.em.fork().execute(REVOKE_ADA);
  const token = await writer.db.token();
  expect([token, await adaMayEdit()]).toEqual([expect.stringMatching(/^[\w-]{1,150}$/), true]);
  expect([await catchUpsOf(() => db.sync(token)), await adaMayEdit()]).toEqual([1, false]);
  expect(await catchUpsOf(() => db.sync(token))).toBe(0);
});

test('a token covers a commit that is older than others which the receiver has seen', async () => {
  const { url, db, sql, adaMayEdit } = await withDeafService();
  const [writer, slow] = [await startPermissionService(url), await connect(url)];
  await slow.sql(`begin; ${REVOKE_ADA}`);
  await sql("insert into rbac.roles values ('later')");
  await db.sync();
  await slow.sql('commit');
  await db.sync(await writer.db.token());
  expect(await adaMayEdit()).toBe(false);
});

test('a forged or ancient token costs one catch-up at most', async () => {
  const { db, catchUpsOf } = await withDeafService();
  const [epoch] = (await db.token()).split('-');
  const unusable = ['', 'x'.repeat(1e6), 7, {}, '00000000-1-0', `${epoch}-ffffffffffffffff-0`];
  for (const token of unusable) expect(await catchUpsOf(() => db.sync(token))).toBe(1);
  expect(await catchUpsOf(() => db.sync(`${epoch}-1-ff`))).toBe(0);
});
