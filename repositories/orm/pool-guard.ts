import { AsyncLocalStorage } from 'node:async_hooks';
import type pg from 'pg';
import { ignore } from '../../cache/support/deferred.ts';

interface Load {
  readonly signal: AbortSignal;
  active: boolean;
}

const loads = new AsyncLocalStorage<Load>();
const guardedPools = new WeakSet<pg.Pool>();
const guardedClients = new WeakSet<pg.PoolClient>();
/** Each client that is checked out, with the load that is using it. */
const checkedOut = new WeakMap<pg.PoolClient, { load?: Load; readonly released: AbortController }>();

/** Runs reads on the ORM's pool. If `signal` aborts, the connections that they hold are cut. */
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
      const cut = (): void => void (client as unknown as pg.Client).connection.stream.destroy();
      // A load abandoned while it queued for the pool gets no connection of its own to hang on.
      if (load.signal.aborted) cut();
      else load.signal.addEventListener('abort', cut, { signal: use.released.signal });
    }
    return query(...args);
  }) as typeof client.query;
}
