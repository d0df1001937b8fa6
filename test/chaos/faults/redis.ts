import { setTimeout as sleep } from 'node:timers/promises';
import type { Fault } from './fault.ts';

/** Entries must outlive their expiry here, so that the journal's check is all that stands in their way. */
const PERSIST_ALL = "for _, key in ipairs(redis.call('keys', '*')) do redis.call('persist', key) end";

/** In turn: one byte changed, cut short, another key's value, garbage, and a value of another type. */
const DAMAGE_ALL = `
  local previous = ''
  for n, key in ipairs(redis.call('keys', '*')) do
    local value = redis.pcall('get', key)
    if type(value) == 'string' and #value > 1 then
      local at = 1 + (ARGV[1] + n * 31) % #value
      local changed = value:sub(1, at - 1) .. string.char((value:byte(at) + 1) % 256) .. value:sub(at + 1)
      local damaged = ({ changed, value:sub(1, at - 1), previous, 'garbage' })[1 + (ARGV[1] + n) % 5]
      redis.call('del', key)
      if damaged then redis.call('set', key, damaged) else redis.call('lpush', key, value) end
      previous = value
    end
  end`;

function repeated(command: (random) => [string, ...(string | number)[]]): Fault {
  return async ({ cluster, forMs, random }) => {
    for (let n = 0; n < 4; n++) {
      await cluster.redis.command(...command(random));
      await sleep(forMs / 4);
    }
  };
}

export const REDIS_FAULTS: Record<string, Fault> = {
  async 'redis-down'({ cluster: { redis }, forMs }) {
    await redis.stop();
    await sleep(forMs);
    await redis.start();
  },

  async 'redis-frozen'({ cluster: { redis }, forMs }) {
    redis.freeze();
    await sleep(forMs);
    redis.thaw();
  },

  'redis-flushed': repeated(() => ['flushall']),

  'redis-damaged': repeated((random) => ['eval', DAMAGE_ALL, 0, random.below(1000)]),

  async 'redis-old-dump'({ cluster: { redis }, forMs }) {
    await redis.command('eval', PERSIST_ALL, 0);
    const dump = await redis.saveDump();
    await sleep(2 * forMs);
    await redis.restoreDump(dump);
  },
};
