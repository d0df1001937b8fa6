// How much of what a new process reads comes from Redis, with default options. docs/operations.md has the result.
import assert from 'node:assert/strict';
import pg from 'pg';
import { PostgresServer } from '../../../scripts/postgres-server.ts';
import { RedisServer } from '../../support/redis-server.ts';
import { changeSql, NOTE_TABLE, range, seedSql, truth } from './notes.ts';
import { inOtherProcess } from './other-process.ts';

const KEYS = 10_000;
const AT_ONCE = 100;
const CACHES = ['permissions', 'repository', 'db.query'];
const ids = range(KEYS);
const changed = ids.filter((id) => id % 100 === 0);
const unchanged = KEYS - changed.length;

const [postgres, redis] = await Promise.all([PostgresServer.create(), RedisServer.create()]);
const writer = new pg.Client(postgres.url());
const run = (count) =>
  inOtherProcess({
    url: postgres.url(),
    task: 'notes',
    count,
    atOnce: AT_ONCE,
    options: { redis: redis.url },
  });

try {
  await writer.connect();
  await writer.query(NOTE_TABLE);
  await run(0);
  await writer.query(seedSql(KEYS));
  await run(KEYS);
  await writer.query(changeSql(changed));
  const { answers, shared, warnings } = await run(KEYS);

  assert.deepEqual(answers, truth(ids, changed));
  console.log(
    `All ${CACHES.length * KEYS} answers were right, with ${changed.length} ids changed meanwhile.`,
  );
  for (const [at, cache] of CACHES.entries()) {
    const share = ((100 * shared[at]) / unchanged).toFixed(1);
    console.log(`${cache}: ${shared[at]} of ${unchanged} unchanged keys from Redis (${share}%)`);
  }
  for (const warning of warnings) console.log(warning);
  if (Math.min(...shared) < 0.95 * unchanged) process.exitCode = 1;
} finally {
  await writer.end();
  await Promise.all([postgres.destroy(), redis.destroy()]);
}
