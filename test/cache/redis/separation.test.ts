import { describe, expect, test } from 'vitest';
import { Sealer } from '../../../cache/redis/envelope.ts';
import { decode } from '../../../cache/redis/encoding.ts';
import { createPermissions } from '../../../src/permissions/index.ts';
import { lacksRedis } from '../../support/redis-server.ts';
import { changeSql, each, Note, truth } from './notes.ts';
import { useTopology } from './topologies.ts';
import { createWorld } from './world.ts';

const redisSecret = 'sixteen characters or more';
const SIGNATURE_BYTES = 32;
const BAD_ENTRY = [expect.stringContaining('REDIS_BAD_ENTRY')];

describe.skipIf(lacksRedis())('entries in Redis', () => {
  const topology = useTopology();
  const redis = () => topology.url;

  /** A service that checks one user and stops. */
  async function check(world, user, options?) {
    const { db, permissions, warnings } = await world.start(options);
    const allowed = await permissions.can(user, 'note:read');
    await db.close();
    return { allowed, warnings };
  }

  /** Leaves two entries in Redis, for the allowed user 1 and the denied user 2, and returns their keys. */
  async function shareTwoUsers(world, options?) {
    await world.sql(changeSql([2]));
    await check(world, 1, options);
    const [{ key: allowed }] = await topology.keys();
    await check(world, 2, options);
    return { allowed, denied: (await topology.keys()).find(({ key }) => key !== allowed).key };
  }

  test('are kept apart by database', async () => {
    const [first, second] = [await createWorld(redis), await createWorld(redis)];
    await second.sql(changeSql([1]));
    await first.run();
    expect(await second.run()).toMatchObject({ answers: truth(second.ids, [1]), shared: each(0) });
    expect(await first.run()).toMatchObject({ answers: truth(first.ids), shared: each(20) });
  });

  test('are kept apart by epoch, so a journal lost in a crash hides no revoke', async () => {
    const world = await createWorld(redis);
    await world.run();
    // This is what crash recovery does to unlogged tables.
    await world.sql(`${changeSql([1])}; delete from leasehold.journal; delete from leasehold.state`);
    expect(await world.run()).toMatchObject({ answers: truth(world.ids, [1]), shared: each(0) });
    expect(await topology.keys()).toHaveLength(120);
  });

  test('are refused by a process that has not noticed the new epoch yet', async () => {
    const world = await createWorld(redis);
    await world.run();
    const service = await world.start();
    await world.sql(`select leasehold.unwatch('note'); update note set title = 'new' where id = 1;
      delete from leasehold.state; select leasehold.begin_epoch()`);
    expect((await service.read([1]))[0]).toEqual([true, 'new', 'new']);
    expect(service.count('sharedHits')).toEqual(each(0));
  });

  test('carry their format in the key, so those of another release are never opened', async () => {
    const world = await createWorld(redis);
    await world.run();
    for (const { key, server } of await topology.keys()) {
      expect(key).toMatch(/^leasehold:\{1:[\da-f-]{36}:[\w-]{22}:[\da-f]\}[\da-f]{47}$/);
      await server.command('rename', key, key.replace('{1:', '{2:'));
    }
    expect(await world.run()).toMatchObject({ shared: each(0), warnings: [] });
  });

  test("are kept apart by a query's name, version and code", async () => {
    const world = await createWorld(redis);
    let label;
    const load = (_, { dependsOn }) => (dependsOn(Note), label);
    const get = async (value, definition) => {
      label = value;
      const { db } = await world.start();
      return db
        .query({ name: 'label', load, ...definition })
        .get(1)
        .finally(() => db.close());
    };
    expect(await get('first', {})).toBe('first');
    expect(await get('renamed', { name: 'other' })).toBe('renamed');
    expect(await get('versioned', { version: 2 })).toBe('versioned');
    expect(await get('edited', { load: (key, context) => load(key, context) })).toBe('edited');
    expect(await get('unused', {})).toBe('first');
  });

  test("are kept apart by a permission source's version", async () => {
    const world = await createWorld(redis);
    let granted;
    const load = async (_, { dependsOn }) => (dependsOn(Note), granted);
    const can = async (version, names) => {
      granted = names;
      const { db } = await world.start();
      const permissions = await createPermissions(db, { source: { version, load } });
      return permissions.can('ada', 'edit').finally(() => db.close());
    };
    expect([await can(1, ['edit']), await can(2, []), await can(1, [])]).toEqual([true, false, true]);
  });

  test('are kept apart by search path, where one name means two tables', async () => {
    const world = await createWorld(redis);
    await world.sql(`create schema tenant; create table tenant.note (like note including all);
      insert into tenant.note select id, 'theirs' from note`);
    await world.run();
    const ormOptions = { driverOptions: { options: '-c search_path=tenant' } };
    expect((await world.run({ ormOptions })).answers[0]).toEqual([true, 'theirs', 'theirs']);
  });

  test('are kept apart by secret, so that changing it raises no alarm', async () => {
    const world = await createWorld(redis);
    await world.run({ redisSecret });
    for (const other of [undefined, `${redisSecret}!`]) {
      expect(await world.run({ redisSecret: other })).toMatchObject({ shared: each(0), warnings: [] });
    }
    expect((await world.run({ redisSecret })).shared).toEqual(each(20));
  });

  test.for([undefined, redisSecret])(
    "copied to another user's key are refused (secret: %s)",
    async (secret) => {
      const world = await createWorld(redis);
      const { allowed, denied } = await shareTwoUsers(world, { redisSecret: secret });
      await topology.servers[0].command('copy', allowed, denied, 'replace');
      expect(await check(world, 2, { redisSecret: secret })).toEqual({ allowed: false, warnings: BAD_ENTRY });
    },
  );

  test.for([
    { secret: undefined, expected: { allowed: true, warnings: [] } },
    { secret: redisSecret, expected: { allowed: false, warnings: BAD_ENTRY } },
  ])(
    'written by someone else are believed only if there is no secret ($secret)',
    async ({ secret, expected }) => {
      const world = await createWorld(redis);
      const client = topology.client();
      const { allowed, denied } = await shareTwoUsers(world, { redisSecret: secret });
      const envelope = decode((await client.getBuffer(allowed)).subarray(SIGNATURE_BYTES));
      await client.set(denied, new Sealer().seal(denied, envelope));
      expect(await check(world, 2, { redisSecret: secret })).toEqual(expected);
    },
  );

  test("expire with the journal's retention", async () => {
    const world = await createWorld(redis);
    await world.run();
    for (const { key, server } of await topology.keys()) {
      expect(await server.command('pttl', key)).toSatisfy((ms) => ms > 780_000 && ms <= 900_000);
    }
    await topology.servers[0].command('flushall');
    await topology.servers[0].command('config', 'resetstat');
    await world.run({ journalRetentionMs: 500 });
    await expect.poll(() => topology.servers[0].command('dbsize')).toBe(0);
    expect(await topology.servers[0].command('info', 'stats')).toMatch(/expired_keys:[1-9]/);
  });
});
