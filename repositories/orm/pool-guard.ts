import { AsyncLocalStorage } from 'node:async_hooks';
import type pg from 'pg';
import { ignore } from '../../cache/support/deferred.ts';
import { now } from '../../cache/support/time.ts';

interface Load {
  readonly signal: AbortSignal;
  active: boolean;
}

const loads = new AsyncLocalStorage<Load>();
const guardedPools = new WeakSet<pg.Pool>();
const guardedClients = new WeakSet<pg.PoolClient>();
/** Each client that is checked out, with the load that is using it. */
const checkedOut = new WeakMap<pg.PoolClient, { load?: Load; readonly released: AbortController }>();

/** Runs `work` on the ORM's pool. If `signal` aborts, the connections that it took and still holds are cut. */
export async function abandonable<T>(signal: AbortSignal, work: () => Promise<T>): Promise<T> {
  const load = { signal, active: true };
  try {
    return await loads.run(load, work);
  } finally {
    load.active = false;
  }
}

/** Reads by a load must go to the primary: a replica may lack the change that has just evicted the entry. */
export function isInsideLoad(): boolean {
  return loads.getStore()?.active === true;
}

/** Keeps an outage from using up the ORM's pool for good, so that the process recovers unaided. */
export function guardPool(pool: pg.Pool): void {
  if (guardedPools.has(pool)) return;
  guardedPools.add(pool);
  guardCheckout(pool);
  pool.on('acquire', (client) => {
    checkedOut.set(client, { released: new AbortController() });
    if (!guardedClients.has(client)) guardClient(client);
  });
  pool.on('release', (_error, client) => {
    const use = checkedOut.get(client);
    if (use?.load) use.released.abort(null);
    checkedOut.delete(client);
  });
}

/** A connection whose handshake gets no answer holds a place in the pool too, and pg has no time limit for it. */
function guardCheckout(pool: pg.Pool): void {
  const handshakes = new Map<pg.Client, number>();
  const factory = pool as unknown as { Client: typeof pg.Client };
  factory.Client = class extends factory.Client {
    constructor(config?: pg.ClientConfig) {
      super(config);
      handshakes.set(this, now());
      for (const event of ['connect', 'end']) this.once(event, () => handshakes.delete(this));
    }
  };

  const connect = pool.connect.bind(pool) as (...args: unknown[]) => Promise<pg.PoolClient>;
  async function connectFor({ signal }: Load): Promise<pg.PoolClient> {
    signal.throwIfAborted();
    const askedAt = now();
    const cutStalled = (): void => {
      // Those that have hung for most of this wait. A younger one may be another caller's, and sound.
      const longAgo = (askedAt + now()) / 2;
      for (const [client, startedAt] of handshakes) if (startedAt <= longAgo) cut(client);
    };
    signal.addEventListener('abort', cutStalled);
    const client = await connect().finally(() => signal.removeEventListener('abort', cutStalled));
    // A load abandoned while it queued for the pool gets no connection of its own to hang on.
    if (signal.aborted) client.release();
    signal.throwIfAborted();
    return client;
  }
  pool.connect = ((...args: unknown[]) => {
    const load = loads.getStore();
    return load?.active && args.length === 0 ? connectFor(load) : connect(...args);
  }) as typeof pool.connect;
}

function cut(client: pg.Client | pg.PoolClient): void {
  (client as pg.Client).connection.stream.destroy();
}

function guardClient(client: pg.PoolClient): void {
  guardedClients.add(client);

  // Kysely never releases a connection whose BEGIN or ROLLBACK failed.
  client.once('end', () => {
    if (!checkedOut.has(client)) return;
    client.release(true);
    client.release = ignore;
  });

  // A query on a silent socket would hold its place in the pool until TCP gives up, if it ever does.
  const query = client.query.bind(client) as (...args: unknown[]) => unknown;
  client.query = ((...args: unknown[]) => {
    const load = loads.getStore();
    const use = checkedOut.get(client);
    if (load?.active && use && !use.load) {
      use.load = load;
      if (load.signal.aborted) cut(client);
      else load.signal.addEventListener('abort', () => cut(client), { signal: use.released.signal });
    }
    return query(...args);
  }) as typeof client.query;
}
