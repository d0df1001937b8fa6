import { Redis } from 'ioredis';
import type { Checker } from '../lanes/contender.ts';
import { CALLERS, forEachIndex } from '../support/concurrency.ts';
import { joinAllows, SQL_CLIENTS, type SqlClientKind } from '../support/sql-clients.ts';
import { permissionsOf } from '../workloads/policy.ts';

export const redis: Checker = async ({ policy, userCount, users, permissions }, { redisUrl }) => {
  // Without a URL, ioredis would go to whatever listens on its default port.
  if (!redisUrl) throw new Error('This lane needs a Redis server of its own.');
  const client = new Redis(redisUrl, { enableAutoPipelining: true });
  await forEachIndex(userCount, CALLERS, (at) =>
    client.sadd(users[at]!, [...permissionsOf(policy, users[at]!)]),
  );
  return { ask: async (at) => (await client.sismember(users[at]!, permissions[at]!)) === 1 };
};

export function sqlJoin(kind: SqlClientKind): Checker {
  return async ({ users, permissions }, { url }) => {
    const client = await SQL_CLIENTS[kind].open(url);
    return { ask: (at) => joinAllows(client, users[at]!, permissions[at]!) };
  };
}
