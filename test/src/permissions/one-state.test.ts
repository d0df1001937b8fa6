// P5, where a cached user meets a shared role. Each case is also run without the safeguard, to show that it can fail.
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { RedisTier } from '../../../cache/redis/redis-tier.ts';
import { deferred } from '../../../cache/support/deferred.ts';
import { coreOf } from '../../../repositories/core-access.ts';
import { RoleJoiner } from '../../../src/permissions/roles/role-joiner.ts';
import { range } from '../../cache/redis/notes.ts';
import { useTopology } from '../../cache/redis/topologies.ts';
import { NEVER_MS, withFaultyService } from '../../support/faulty-service.ts';
import { lacksRedis } from '../../support/redis-server.ts';
import { startPermissionService } from '../../support/service.ts';

// Either eve is in the crew, or the crew may launch. Only a mix of the two states allows her to.
const EVE_IN_CREW = `delete from rbac.role_permissions where permission = 'launch';
  insert into rbac.user_roles (user_id, role) values ('eve', 'crew')`;
const CREW_MAY_LAUNCH = `delete from rbac.user_roles where user_id = 'eve';
  insert into rbac.role_permissions values ('base', 'launch')`;
const PATIENT = {
  maxStalenessMs: NEVER_MS,
  pollIntervalMs: NEVER_MS,
  timeoutMs: NEVER_MS,
  redisTimeoutMs: 1000,
};

/** A service that hears of no change until it asks. cy is in the crew throughout. */
async function withDeafService(state, options = {}) {
  const service = await withFaultyService({ ...PATIENT, ...options });
  service.proxy.fail('black-hole', ['listen']);
  await service.sql(`insert into rbac.users values ('eve'), ('cy');
    insert into rbac.roles values ('crew'), ('base'); insert into rbac.role_parents values ('crew', 'base');
    insert into rbac.permissions values ('launch');
    insert into rbac.user_roles (user_id, role) values ('cy', 'crew'); ${state}`);
  await service.db.sync();
  const mayLaunch = (user) => service.permissions.can(user, 'launch');
  /** The second answer may come from what the first left in memory. */
  const eveMayLaunch = async (others = []) => {
    const [first] = await Promise.all(['eve', ...others].map(mayLaunch));
    return first || (await mayLaunch('eve')) || (await service.permissions.for('eve')).can('launch');
  };
  return { ...service, mayLaunch, eveMayLaunch };
}

function testBothWays(name, mixes) {
  test(name, async () => expect(await mixes()).toBe(false));
  test(`${name}: fails without the catch-up`, async () => {
    using _ = vi.spyOn(RoleJoiner.prototype, 'catchUp').mockResolvedValue(true);
    expect(await mixes()).toBe(true);
  });
}

for (const [how, others] of [
  ['alone', []],
  ['in a large batch', range(20)],
]) {
  testBothWays(`a user who is loaded ${how} is not joined with an older role`, async () => {
    const { sql, mayLaunch, eveMayLaunch } = await withDeafService(CREW_MAY_LAUNCH);
    expect(await mayLaunch('cy')).toBe(true);
    await sql(EVE_IN_CREW);
    return eveMayLaunch(others);
  });
}

testBothWays('a role that is read again is not joined with an older user', async () => {
  const { db, sql, eveMayLaunch } = await withDeafService(EVE_IN_CREW);
  expect(await eveMayLaunch()).toBe(false);
  await sql("insert into rbac.role_permissions values ('crew', 'article:edit')");
  await db.sync();
  await sql(CREW_MAY_LAUNCH);
  return eveMayLaunch();
});

testBothWays("a role that another user's load brings is not joined with an older user", async () => {
  const { db, sql, mayLaunch, eveMayLaunch } = await withDeafService(EVE_IN_CREW);
  expect(await eveMayLaunch()).toBe(false);
  await sql("insert into rbac.role_permissions values ('crew', 'article:edit')");
  await db.sync();
  await sql(CREW_MAY_LAUNCH);
  expect(await mayLaunch('cy')).toBe(true);
  return eveMayLaunch();
});

test('a role that changes and changes back during a load does not make its old answer current', async () => {
  const { db, sql, mayLaunch } = await withDeafService(
    "insert into rbac.role_permissions values ('base', 'launch'); insert into rbac.user_roles (user_id, role) values ('eve', 'crew')",
  );
  expect(await mayLaunch('cy')).toBe(true);
  const { engine } = coreOf(db);
  const [loaded, release] = [deferred(), deferred()];
  const { tryPrepared } = engine;
  vi.spyOn(engine, 'tryPrepared').mockImplementationOnce(async (...given) => {
    const rows = await tryPrepared.apply(engine, given);
    loaded.resolve();
    return release.promise.then(() => rows);
  });
  const early = mayLaunch('eve');
  await loaded.promise;
  await sql("delete from rbac.role_permissions where permission = 'launch'").then(() => db.sync());
  const afterRevoke = mayLaunch('eve');
  await sql(CREW_MAY_LAUNCH).then(() => db.sync());
  expect(await mayLaunch('cy')).toBe(true);
  release.resolve();
  expect([await early, await afterRevoke]).toEqual([true, false]);
});

describe.skipIf(lacksRedis())('by way of Redis', () => {
  const topology = useTopology();
  async function shareEve(url) {
    const other = await startPermissionService(url, { ...PATIENT, redis: topology.url });
    await other.permissions.can('eve', 'launch');
    await other.db.close();
  }
  /** Runs `work` once, after the journal has vouched for an entry and before that entry is used. */
  function afterNextVerdict(work) {
    const { keepUnchanged } = RedisTier.prototype;
    const spy = vi.spyOn(RedisTier.prototype, 'keepUnchanged');
    onTestFinished(() => spy.mockRestore());
    spy.mockImplementationOnce(async function (...given) {
      const kept = await keepUnchanged.apply(this, given);
      expect(kept).toHaveLength(1);
      await work();
      return kept;
    });
  }

  testBothWays("another process's user is not joined with an older role", async () => {
    const service = await withDeafService(CREW_MAY_LAUNCH, { redis: topology.url });
    expect(await service.mayLaunch('cy')).toBe(true);
    await service.sql(EVE_IN_CREW);
    await shareEve(service.url);
    return service.eveMayLaunch().finally(() => expect(service.db.stats().sharedHits).toBeGreaterThan(0));
  });

  testBothWays('nor with a role that is read after it', async () => {
    const service = await withDeafService(EVE_IN_CREW, { redis: topology.url });
    await shareEve(service.url);
    afterNextVerdict(() => service.sql(CREW_MAY_LAUNCH));
    return service.eveMayLaunch().finally(() => expect(service.db.stats().sharedHits).toBeGreaterThan(0));
  });

  testBothWays("nor with one that another user's load has brought meanwhile", async () => {
    const service = await withDeafService(EVE_IN_CREW, { redis: topology.url });
    await shareEve(service.url);
    afterNextVerdict(() => service.sql(CREW_MAY_LAUNCH).then(() => service.mayLaunch('cy')));
    return service.eveMayLaunch().finally(() => expect(service.db.stats().sharedHits).toBeGreaterThan(0));
  });

  testBothWays('nor with a role that has changed back since that user was shared', async () => {
    const service = await withDeafService(CREW_MAY_LAUNCH, { redis: topology.url });
    expect(await service.mayLaunch('cy')).toBe(true);
    await service.sql(EVE_IN_CREW);
    await shareEve(service.url);
    afterNextVerdict(() => service.sql(CREW_MAY_LAUNCH));
    return service.eveMayLaunch().finally(() => expect(service.db.stats().sharedHits).toBe(1));
  });

  testBothWays('nor with what a role granted before it changed back to match the digest', async () => {
    const service = await withDeafService(EVE_IN_CREW, { redis: topology.url });
    await shareEve(service.url);
    afterNextVerdict(async () => {
      await service.sql(CREW_MAY_LAUNCH);
      expect(await service.mayLaunch('cy')).toBe(true);
      await service.sql(EVE_IN_CREW);
    });
    return service.eveMayLaunch().finally(() => expect(service.db.stats().sharedHits).toBe(1));
  });

  test.each([
    ['allows', 'first', CREW_MAY_LAUNCH, EVE_IN_CREW],
    ['allows', 'both', CREW_MAY_LAUNCH, EVE_IN_CREW],
    ['does not allow', 'first', EVE_IN_CREW, CREW_MAY_LAUNCH],
    ['does not allow', 'both', EVE_IN_CREW, CREW_MAY_LAUNCH],
  ])(
    'nor when a role that %s changes and changes back, with the changes heard: %s',
    async (_, heard, start, between) => {
      const { db, url, sql, mayLaunch, eveMayLaunch } = await withDeafService(start, { redis: topology.url });
      const commitAndHear = async (state) => {
        await sql(state).then(() => db.sync());
        expect(await mayLaunch('cy')).toBe(state === CREW_MAY_LAUNCH);
      };
      const changeBack = () => (heard === 'both' ? commitAndHear(start) : sql(start));
      expect(await mayLaunch('cy')).toBe(start === CREW_MAY_LAUNCH);
      // She is shared while she is in the crew, since her entry has no digest otherwise.
      if (between === EVE_IN_CREW) await commitAndHear(between);
      await shareEve(url);
      afterNextVerdict(async () => {
        if (start === EVE_IN_CREW) await commitAndHear(between);
        await changeBack();
      });
      expect(await eveMayLaunch()).toBe(false);
      expect(db.stats().sharedHits).toBe(1);
      await db.sync();
      expect(await mayLaunch('cy')).toBe(start === CREW_MAY_LAUNCH);
      expect(await eveMayLaunch()).toBe(false);
    },
  );

  test('a digest that matches a role which has changed back does not undo a revoke', async () => {
    const service = await withDeafService(
      "insert into rbac.role_permissions values ('base', 'launch'); insert into rbac.user_roles (user_id, role) values ('eve', 'crew')",
      { redis: topology.url },
    );
    await shareEve(service.url);
    await service.sql("delete from rbac.role_permissions where permission = 'launch'");
    await service.db.sync();
    // cy's load brings the role as eve's digest has it, from a commit that the service has not heard of.
    afterNextVerdict(async () => {
      await service.sql(CREW_MAY_LAUNCH);
      expect(await service.mayLaunch('cy')).toBe(true);
    });
    expect(await service.eveMayLaunch()).toBe(false);
    expect(service.db.stats().sharedHits).toBe(1);
  });
});
