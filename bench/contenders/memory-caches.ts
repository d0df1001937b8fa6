// Each holds one entry a user, with room for all, no expiry and no serialisation: their fastest settings.
import type { Checker, Contender } from '../lanes/contender.ts';
import type { Checks } from '../workloads/checks.ts';
import { permissionsOf } from '../workloads/policy.ts';

type Load = (user: string) => Set<string>;

/** Loads are never timed, so they read the policy in memory. They are counted, to prove that. */
function counted(create: (checks: Checks, load: Load) => Promise<Contender['ask']>): Checker {
  return async (checks) => {
    let loads = 0;
    const ask = await create(checks, (user) => {
      loads++;
      return permissionsOf(checks.policy, user);
    });
    return { ask, loads: () => loads };
  };
}

async function lruOf<Value extends object>(max: number, load: (user: string) => Value) {
  const { LRUCache } = await import('lru-cache');
  const cache = new LRUCache<string, Value>({ max });
  const fill = async (user: string) => {
    const value = load(user);
    cache.set(user, value);
    return value;
  };
  return { cache, fill };
}

export const lruOfSets = counted(async ({ userCount, users, permissions }, load) => {
  const { cache, fill } = await lruOf(userCount, load);
  return async (at) => (cache.get(users[at]!) ?? (await fill(users[at]!))).has(permissions[at]!);
});

export const casl = counted(async ({ userCount, users, permissions }, load) => {
  const { createMongoAbility } = await import('@casl/ability');
  const { cache, fill } = await lruOf(userCount, (user) =>
    createMongoAbility([{ action: [...load(user)], subject: 'all' }]),
  );
  return async (at) => (cache.get(users[at]!) ?? (await fill(users[at]!))).can(permissions[at]!, 'all');
});

/** The synchronous short-circuit and the FIFO cache, which its README gives for the highest speed. */
export const layeredLoader = counted(async ({ userCount, users, permissions }, load) => {
  const { Loader } = await import('layered-loader');
  const loader = new Loader<Set<string>>({
    inMemoryCache: { cacheType: 'fifo-map', maxItems: userCount, ttlInMsecs: 0 },
    dataSourceGetOneFn: async (user) => load(user),
  });
  return async (at) =>
    (loader.getInMemoryOnly(users[at]!) || (await loader.getAsyncOnly(users[at]!)))!.has(permissions[at]!);
});

export const cacheManager = counted(async ({ users, permissions }, load) => {
  const [{ createCache }, { Keyv }] = await Promise.all([import('cache-manager'), import('keyv')]);
  const store = new Keyv({ useKeyPrefix: false });
  store.serialize = store.deserialize = undefined;
  const cache = createCache({ stores: [store] });
  return async (at) => {
    const user = users[at]!;
    return ((await cache.get<Set<string>>(user)) ?? (await cache.set(user, load(user)))).has(
      permissions[at]!,
    );
  };
});

export const bentocache = counted(async ({ userCount, users, permissions }, load) => {
  const { BentoCache, bentostore } = await import('bentocache');
  const { memoryDriver } = await import('bentocache/drivers/memory');
  const memory = bentostore().useL1Layer(memoryDriver({ maxItems: userCount, serialize: false }));
  const cache = new BentoCache({ default: 'memory', stores: { memory }, ttl: null }).use('memory');
  return async (at) => {
    const key = users[at]!;
    const held =
      (await cache.get<Set<string>>({ key })) ?? (await cache.getOrSet({ key, factory: () => load(key) }));
    return held.has(permissions[at]!);
  };
});
