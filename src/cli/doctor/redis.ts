import { randomUUID } from 'node:crypto';
import { unescape } from 'node:querystring';
import { messageOf } from '../../../cache/errors.ts';
import { now, until } from '../../../cache/support/time.ts';
import type { Options } from '../arguments.ts';
import { fault, type Finding, ok, skipped } from './finding.ts';

export async function checkRedis({ redisUrl, timeoutMs }: Options): Promise<Finding[]> {
  if (redisUrl === undefined) return [skipped('No --redis-url or REDIS_URL was given.')];
  const ioredis = await import('ioredis').catch(() => undefined);
  if (!ioredis) return [fault('The package ioredis is not installed.', 'npm install ioredis')];

  const client = new ioredis.Redis(redisUrl, {
    lazyConnect: true,
    retryStrategy: null,
    disconnectTimeout: 100,
  });
  // A failed connect() says only that the connection is closed. The cause comes as an event.
  let cause: unknown;
  client.on('error', (error) => (cause ??= error));
  const probe = async (): Promise<void> => {
    await client.connect();
    await client.ping();
    const key = `leasehold:doctor:${randomUUID()}`;
    await client.mget(key);
    // With XX nothing is stored, yet a replica, a full server and a missing right all refuse it.
    await client.set(key, '', 'PX', 1, 'XX');
  };
  try {
    await until(now() + timeoutMs, probe(), () => new Error(`no reply in ${timeoutMs} ms`));
    return [ok('It answers, and accepts reads and writes.')];
  } catch (error) {
    const reason = messageOf(cause ?? error);
    if (reason.startsWith('MOVED'))
      return [ok('It answers, as a node of a cluster. Give your services an ioredis Cluster.')];
    return [
      fault(
        `Redis cannot be used: ${withoutPassword(reason, new URL(redisUrl)).replace(/\.$/, '')}.`,
        'Give the URL of a running primary with free memory, whose user may PING, and MGET and SET on leasehold:*.',
      ),
    ];
  } finally {
    client.disconnect();
  }
}

/** Redis repeats the arguments of a command that it does not know, and that may be the one that logs in. */
function withoutPassword(reason: string, url: URL): string {
  const password = unescape(url.password) || url.searchParams.get('password');
  const text = reason.replace(/,? with args beginning with.*/s, '');
  return password ? text.replaceAll(password, '***') : text;
}
