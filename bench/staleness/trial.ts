import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { FaultProxy } from '../../test/support/fault-proxy.ts';
import type { RedisServer } from '../../test/support/redis-server.ts';
import type { Database } from '../support/database.ts';
import { type Scenario, waitFor } from './scenarios.ts';
import { REVOKE_SQL, type System } from './systems.ts';

/** Holds the role throughout. */
export const BYSTANDER = 'bystander';

export interface Trial extends AsyncDisposable {
  /** Resolves when the revoke is done, to the wait for a right answer: milliseconds, or Infinity after `limitMs`. */
  play(scenario: Scenario, limitMs: number): Promise<{ wrongFor: Promise<number> }>;
}

async function subscribersOf(redis: RedisServer, channel: string): Promise<number> {
  const [name] = (await redis.command('pubsub', 'channels', `*${channel}`)) as string[];
  return name ? ((await redis.command('pubsub', 'numsub', name)) as [string, number])[1] : 0;
}

/** `user` holds the role already, and nobody else uses that name. */
export async function prepareTrial(
  system: System,
  user: string,
  database: Database,
  redis: RedisServer,
): Promise<Trial> {
  const [postgresProxy, redisProxy] = [
    await FaultProxy.start(database.url),
    await FaultProxy.start(redis.url),
  ];
  const open = (url: string, port: number) =>
    system.open({ url, redis: { host: '127.0.0.1', port }, channel: user });
  const writer = await open(database.url, redis.port);
  const reader = await open(postgresProxy.through(database.url), redisProxy.port);
  if (system.bus === 'redis')
    await waitFor('both subscriptions', async () => (await subscribersOf(redis, user)) === 2);
  assert.equal(await reader.can(BYSTANDER), true);

  async function timeToRefusal(limitMs: number): Promise<number> {
    const startedAt = performance.now();
    let wasWrong = false;
    for (; await reader.can(user); await sleep(1)) {
      wasWrong = true;
      if (performance.now() - startedAt > limitMs) return Infinity;
    }
    const ms = performance.now() - startedAt;
    // A cache that has merely broken refuses everyone.
    assert.equal(await reader.can(BYSTANDER), true);
    return wasWrong ? ms : 0;
  }

  return {
    async play(scenario, limitMs) {
      await scenario.play({
        user,
        reader,
        writer,
        postgres: postgresProxy,
        failBus: (fault) =>
          system.bus === 'postgres' ? postgresProxy.fail(fault, ['listen']) : redisProxy.fail(fault),
        revokeBySql: () => database.sql(REVOKE_SQL, [user]),
      });
      return { wrongFor: timeToRefusal(limitMs) };
    },
    async [Symbol.asyncDispose]() {
      // A client that says goodbye into a black hole would wait for ever.
      for (const proxy of [postgresProxy, redisProxy]) {
        proxy.heal();
        proxy.dropDead();
      }
      if (system.bus === 'redis') {
        await sleep(20);
        await waitFor('the bus to return', async () => (await subscribersOf(redis, user)) === 2);
      }
      await Promise.all([reader.close(), writer.close()]);
      await Promise.all([postgresProxy.close(), redisProxy.close()]);
    },
  };
}
