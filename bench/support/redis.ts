import { hasRedis, RedisServer } from '../../test/support/redis-server.ts';

export async function startRedis(): Promise<RedisServer & AsyncDisposable> {
  if (!hasRedis)
    throw new Error(
      'There is no redis-server on PATH. Install Redis, or leave this section out with --only.',
    );
  const server = await RedisServer.create();
  return Object.assign(server, { [Symbol.asyncDispose]: () => server.destroy() });
}
