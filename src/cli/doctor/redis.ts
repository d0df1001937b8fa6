import { connectTo, type RedisClient } from '../../../cache/redis/redis-connection.ts';
import { now, until } from '../../../cache/support/time.ts';
import type { Options } from '../arguments.ts';
import { fault, type Finding, ok, skipped } from './finding.ts';

/** Sends the two commands that a service sends. */
async function probe(client: RedisClient): Promise<void> {
  const key = 'leasehold:doctor';
  await client.mgetBuffer([key]);
  // With XX nothing is stored, yet a replica, a full server and a missing right all refuse it.
  const replies = await client.pipeline([['set', key, '', 'PX', 1, 'XX']]).exec();
  if (replies?.[0]?.[0]) throw replies[0][0];
}

export async function checkRedis({ redisUrl, timeoutMs }: Options): Promise<Finding[]> {
  if (redisUrl === undefined) return [skipped('No --redis-url or REDIS_URL was given.')];
  const { client, explain, release } = await connectTo(redisUrl);
  try {
    await until(now() + timeoutMs, probe(client), () => new Error(`no reply in ${timeoutMs} ms`));
    return [ok('It answers, and accepts reads and writes.')];
  } catch (error) {
    const reason = explain(error).replace(/\.$/, '');
    if (reason.startsWith('MOVED'))
      return [ok('It answers, as a node of a cluster. Services need an ioredis Cluster.')];
    return [
      fault(
        `Redis cannot be used: ${reason}.`,
        'Give the URL of a running primary with free memory, whose user may MGET and SET leasehold:*.',
      ),
    ];
  } finally {
    release();
  }
}
