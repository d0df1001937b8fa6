import { expect, onTestFinished, test } from 'vitest';
import { sharedAsIs } from '../../../cache/reading/definition.ts';
import { createDatabase } from '../../support/database.ts';
import { lacksRedis, RedisServer } from '../../support/redis-server.ts';
import { startEngine, table } from './engine-on-tables.ts';

test.skipIf(lacksRedis())(
  'rows of a partition that came and went do not come back through Redis',
  async () => {
    const redis = await RedisServer.create();
    onTestFinished(() => redis.destroy());
    const { url, sql } = await createDatabase();
    await sql(`create table items (id int) partition by list (id); create table kept partition of items for values in (1);
    create table visitor (id int); insert into visitor values (2)`);
    const startCounting = async () => {
      const { engine } = await startEngine(url, [table('items')], { redis: redis.url, redisTimeoutMs: 1000 });
      const load = async () => [
        { value: (await sql('table items')).length, dependencies: [{ table: 'public.items' }] },
      ];
      const cache = engine.createCache({ name: 'count', load, measure: () => 8, sharing: sharedAsIs('') });
      return { engine, count: () => cache.read('', undefined, 'bounded') };
    };

    const first = await startCounting();
    await sql('alter table items attach partition visitor default');
    expect(await first.count()).toBe(1);
    await first.engine.sync();
    await first.engine.close();
    await sql('alter table items detach partition visitor');
    expect(await (await startCounting()).count()).toBe(0);
    await expect.poll(() => redis.command('dbsize')).toBe(1);
  },
);
