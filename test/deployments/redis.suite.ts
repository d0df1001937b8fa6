import { describe, expect, test, vi } from 'vitest';
import { lacksRedis } from '../support/redis-server.ts';
import { changeSql, each, truth } from '../cache/redis/notes.ts';
import { startCluster, startSentinel, useTopology } from '../cache/redis/topologies.ts';
import { testWarmthAndFaults } from '../cache/redis/warmth-and-faults.ts';
import { createWorld, redisState } from '../cache/redis/world.ts';

describe.skipIf(lacksRedis())('Sentinel', () => testWarmthAndFaults(useTopology(startSentinel)));

describe.skipIf(lacksRedis())('Sentinel, when the primary dies', () => {
  const topology = useTopology(startSentinel);

  test('promotes a replica that holds old entries: answers stay right, and the rest stay warm', async () => {
    const [primary] = topology.servers;
    const [replica, sentinel] = topology.others;
    const world = await createWorld(() => topology.client());
    await world.run();
    await expect.poll(() => replica.command('dbsize')).toBe(60);
    await expect
      .poll(async () => `${await sentinel.command('sentinel', 'replicas', 'main')}`)
      .toContain('status,ok');
    const service = await world.start();

    await primary.stop();
    await world.sql(changeSql([1, 3]));
    await service.db.sync();
    expect(await service.read([1, 2])).toEqual(truth([1, 2], [1]));
    expect(await redisState(service)).toBe('down');

    await sentinel.command(
      'sentinel',
      'set',
      'main',
      'down-after-milliseconds',
      1500,
      'failover-timeout',
      5000,
    );
    await expect.poll(() => redisState(service), { timeout: 100_000 }).toBe('up');
    expect(await replica.command('info', 'replication')).toContain('role:master');
    expect(await service.read([3, 4, 5])).toEqual(truth([3, 4, 5], [3]));
    expect(service.count('sharedHits')).toEqual(each(2));

    await service.db.close();
    expect(await world.run()).toMatchObject({ answers: truth(world.ids, [1, 3]), loads: each(1) });
  });
});

describe.skipIf(lacksRedis())('Cluster', () => {
  const topology = useTopology(startCluster);
  testWarmthAndFaults(topology);

  test('with one node frozen, the answers of the others do not close the breaker', async () => {
    const client = topology.client();
    const world = await createWorld(() => client);
    const service = await world.start();
    const frozen = topology.servers[1];
    frozen.freeze();
    expect(await service.read(world.ids)).toEqual(truth(world.ids));

    // No read is under way, so what the client sends now is the breaker's trial.
    const trials = vi.spyOn(client, 'mgetBuffer');
    await expect.poll(() => trials.mock.settledResults.some(({ type }) => type === 'fulfilled')).toBe(true);
    expect(await redisState(service)).toBe('down');
    frozen.thaw();
    await expect.poll(() => redisState(service)).toBe('up');
  });
});
