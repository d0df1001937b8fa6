// Shows that memory and the journal level off under steady writes and ever-new keys. See docs/fault-testing.md.
import { setTimeout as sleep } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import pg from 'pg';
import { PostgresServer } from '../../scripts/postgres-server.ts';
import { RedisServer } from '../support/redis-server.ts';
import { judgeLevelling, thirdsOf } from './levelling.ts';
import { startWorkload } from './workload.ts';

const ROUND_MS = 200;
const SAMPLES = 120;
/** If the load fell by more than this in the last third, that alone could be why things levelled off. */
const TOLERATED_SLOWDOWN = 0.1;

const { values } = parseArgs({
  options: {
    minutes: { type: 'string', default: '10' },
    'retention-ms': { type: 'string', default: '10000' },
    'max-entries': { type: 'string', default: '5000' },
  },
});
const durationMs = Number(values.minutes) * 60_000;
if (!(durationMs > 0 && durationMs < Infinity)) throw new Error('--minutes must be a positive number.');

// The servers are ended by their handlers of 'exit'.
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => process.exit(1));
const postgres = await PostgresServer.create();
const redis = await RedisServer.create();
const client = new pg.Client(postgres.url());
await client.connect();
const sql = async (text, parameters?) => (await client.query(text, parameters)).rows;
const { db, runRound, close } = await startWorkload(postgres.url(), sql, {
  redis: redis.url,
  journalRetentionMs: Number(values['retention-ms']),
  maxEntries: Number(values['max-entries']),
  // A slow machine is no reason to stop.
  timeoutMs: 60_000,
});

async function measure(): Promise<Record<string, number>> {
  const [journal] = await sql(
    "select count(*)::int as rows, pg_total_relation_size('leasehold.journal')::float8 as bytes from leasehold.journal",
  );
  const redisKeys = await redis.command('dbsize');
  globalThis.gc();
  const { heapUsed, arrayBuffers } = process.memoryUsage();
  const { entries, tags } = db.stats();
  return {
    'heap KiB': Math.round((heapUsed + arrayBuffers) / 1024),
    entries,
    tags,
    'journal rows': journal.rows,
    'journal KiB': journal.bytes / 1024,
    'Redis keys': redisKeys,
  };
}

const printRow = (cells) => console.log(cells.map((cell) => String(cell).padStart(14)).join(''));
const samples = [await measure()];
const roundsBySample = [];
const startedAt = performance.now();
const elapsed = (): number => performance.now() - startedAt;
let rounds = 0;
printRow(['seconds', ...Object.keys(samples[0])]);
printRow([0, ...Object.values(samples[0])]);
for (let sample = 1; sample <= SAMPLES; sample++) {
  const before = rounds;
  while (elapsed() < (sample * durationMs) / SAMPLES) {
    // Lost time is not made up for, since a burst of writes would look like growth.
    await Promise.all([runRound(rounds++), sleep(ROUND_MS)]);
  }
  roundsBySample.push(rounds - before);
  samples.push(await measure());
  if (sample % 6 === 0) printRow([Math.round(elapsed() / 1000), ...Object.values(samples.at(-1))]);
}

const failures = [];
console.log('\nPeaks:');
printRow(['', 'first third', 'second third', 'last third', 'late growth']);
for (const name of Object.keys(samples[0])) {
  const { peaks, growth, isLevel } = judgeLevelling(samples.map((sample) => sample[name]));
  printRow([name, ...peaks, `${(100 * growth).toFixed(1)}%`]);
  if (!isLevel) failures.push(`${name} did not level off.`);
}
const pace = thirdsOf(roundsBySample).map((third) => third.reduce((sum, count) => sum + count, 0));
if (pace[2] < (1 - TOLERATED_SLOWDOWN) * pace[1])
  failures.push('The load was not steady. Use a quieter machine.');
const { hits, loads } = db.stats();
if (hits === 0) failures.push('Nothing was cached.');
console.log(`\nRounds in each third: ${pace.join(', ')}. Keys loaded: ${loads}. Hits: ${hits}.`);
console.log(failures.length > 0 ? `FAILED: ${failures.join(' ')}` : 'Passed: everything levelled off.');
process.exitCode = failures.length > 0 ? 1 : 0;

await Promise.all([close(), client.end()]);
await Promise.all([postgres.destroy(), redis.destroy()]);
