import { AsyncLocalStorage } from 'node:async_hooks';
import type { RowRequest } from '../orm/connection-tap.ts';
import type { DriverRead } from '../orm/driver-tap.ts';
import type { OrmConnection, Rows } from '../orm/types.ts';

/** A call for which caching is on. The taps hand it the SELECTs that the ORM makes for it outside a transaction. */
export interface CachedRead {
  serveDriverRead(read: DriverRead): Promise<unknown>;
  /** The rows are the caller's own copy. Undefined lets the statement go the ORM's own way. */
  serveStatement(request: RowRequest): Promise<Rows | undefined>;
}

interface Context {
  readonly primary?: OrmConnection;
  read?: CachedRead | undefined;
}

const reads = new AsyncLocalStorage<Context>();
const UNCACHED: Context = {};

export async function withCachedRead<T>(
  primary: OrmConnection,
  read: CachedRead,
  work: () => Promise<T>,
): Promise<T> {
  const current: Context = { primary, read };
  try {
    return await reads.run(current, work);
  } finally {
    // Work that a hook started and did not await is no part of this read.
    current.read = undefined;
  }
}

/** Only a repository that `work` calls is served from the cache. */
export function withoutCache<T>(work: () => T): T {
  return reads.run(UNCACHED, work);
}

/** The same, but a repository's read has settled that for itself. */
export function withoutCacheUnlessAsked<T>(work: () => T): T {
  return reads.getStore()?.read ? work() : withoutCache(work);
}

/** `primary` stands for the ORM, since a hook may read another database. `usual` serves code that asks for nothing. */
export function cachedReadOn(primary: OrmConnection, usual: CachedRead | undefined): CachedRead | undefined {
  const current = reads.getStore();
  if (current === UNCACHED) return undefined;
  return (current?.primary === primary && current.read) || usual;
}
