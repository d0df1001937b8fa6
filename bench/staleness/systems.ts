// Each library as one instance of a service would use it, with its own way of telling the others about a revoke.
import { RedisWatcher } from '@casbin/redis-watcher';
import { BentoCache, bentostore } from 'bentocache';
import { memoryDriver } from 'bentocache/drivers/memory';
import { redisBusDriver } from 'bentocache/drivers/redis';
import { Redis } from 'ioredis';
import { createNotificationPair, Loader } from 'layered-loader';
import pg from 'pg';
import { adapterOver, casbin, roleModel } from '../contenders/casbin.ts';
import { cachedAllows, openBareOrm } from '../contenders/mikro-orm.ts';
import { openService } from '../support/service.ts';
import { joinAllows } from '../support/sql-clients.ts';

export const ROLE = 'editor';
export const PERMISSION = 'article:edit';
export const REVOKE_SQL = 'delete from rbac.user_roles where user_id = $1';

export interface Wiring {
  readonly url: string;
  /** Always given in full, so that no client falls back to Redis's default port. */
  readonly redis: { readonly host: string; readonly port: number };
  readonly channel: string;
}

export interface Instance {
  can(user: string): Promise<boolean>;
  /** Deletes the row and then tells the library, which is the order that its users are told to keep. */
  revoke(user: string): Promise<unknown>;
  /** Starts a load from Postgres, where asking about an uncached user does not. */
  load?(): Promise<unknown>;
  close(): Promise<unknown>;
}

export interface System {
  readonly label: string;
  readonly bus: 'postgres' | 'redis' | 'none';
  open(wiring: Wiring): Promise<Instance>;
}

const TTL_MS = 60_000;
const ignore = () => {};

function openPool(connectionString: string) {
  const pool = new pg.Pool({ connectionString }).on('error', ignore);
  return { pool, allows: (user: string) => joinAllows((query) => pool.query(query), user, PERMISSION) };
}

async function leasehold({ url }: Wiring): Promise<Instance> {
  const service = await openService(url, { logger: { warn: ignore } });
  return {
    can: (user) => service.permissions.can(user, PERMISSION),
    revoke: (user) => service.permissions.admin.unassignRole({ user, role: ROLE }),
    close: () => service[Symbol.asyncDispose](),
  };
}

async function bentocache({ url, redis, channel }: Wiring): Promise<Instance> {
  const { pool, allows } = openPool(url);
  const store = bentostore()
    .useL1Layer(memoryDriver({ serialize: false }))
    .useBus(redisBusDriver({ connection: redis, retryQueue: { enabled: true } }));
  const bento = new BentoCache({ default: channel, stores: { [channel]: store }, ttl: TTL_MS });
  const cache = bento.use(channel);
  return {
    can: (key) => cache.getOrSet({ key, factory: () => allows(key) }),
    revoke: (key) => pool.query(REVOKE_SQL, [key]).then(() => cache.delete({ key })),
    close: () => Promise.all([bento.disconnectAll(), pool.end()]),
  };
}

async function layeredLoader({ url, redis, channel }: Wiring): Promise<Instance> {
  const { pool, allows } = openPool(url);
  const connect = () => new Redis(redis).on('error', ignore);
  const { publisher, consumer } = createNotificationPair<boolean>({
    channel,
    consumerRedis: connect(),
    publisherRedis: connect(),
  });
  const loader = new Loader<boolean>({
    inMemoryCache: { ttlInMsecs: TTL_MS },
    dataSourceGetOneFn: allows,
    notificationConsumer: consumer,
    notificationPublisher: publisher,
  });
  await loader.init();
  return {
    can: async (user) => (await loader.get(user))!,
    revoke: (user) => pool.query(REVOKE_SQL, [user]).then(() => loader.invalidateCacheFor(user)),
    close: () => Promise.all([loader.close(), pool.end()]),
  };
}

/** The synced enforcer runs its reloads one after another, and has no cache of decisions for the watcher to miss. */
async function watchedCasbin({ url, redis, channel }: Wiring): Promise<Instance> {
  const { pool } = openPool(url);
  const read = async () => {
    const { rows } = await pool.query(`select
      array(select json_build_array(role, permission) from rbac.role_permissions) as p,
      array(select json_build_array(user_id, role) from rbac.user_roles) as g`);
    return rows[0];
  };
  const enforcer = await casbin.newSyncedEnforcer(
    roleModel(),
    adapterOver(read, ([user]) => pool.query(REVOKE_SQL, [user])),
  );
  const watcher = await RedisWatcher.newWatcher({ ...redis, channel });
  enforcer.setWatcher(watcher);
  return {
    can: (user) => enforcer.enforce(user, PERMISSION),
    revoke: (user) => enforcer.removeGroupingPolicy(user, ROLE),
    load: () => enforcer.loadPolicy(),
    close: () => watcher.close().then(() => pool.end()),
  };
}

function mikroOrm(ttlMs: number): System['open'] {
  return async ({ url }) => {
    const { orm } = await openBareOrm(url);
    return {
      can: (user) => cachedAllows(orm, user, PERMISSION, ttlMs),
      revoke: (user) =>
        orm.em
          .fork()
          .execute(REVOKE_SQL.replace('$1', '?'), [user])
          .then(() => orm.em.fork().clearCache(user)),
      close: () => orm.close(true),
    };
  };
}

export const SYSTEMS: readonly System[] = [
  { label: 'Leasehold', bus: 'postgres', open: leasehold },
  { label: `bentocache, ${TTL_MS / 1000} s TTL`, bus: 'redis', open: bentocache },
  { label: `layered-loader, ${TTL_MS / 1000} s TTL`, bus: 'redis', open: layeredLoader },
  { label: 'Casbin with its Redis watcher', bus: 'redis', open: watchedCasbin },
  { label: `MikroORM's cache, ${TTL_MS / 1000} s TTL`, bus: 'none', open: mikroOrm(TTL_MS) },
  { label: "MikroORM's cache, its default 1 s TTL", bus: 'none', open: mikroOrm(1000) },
];
