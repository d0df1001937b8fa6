import type { CacheEngine } from '../../cache/engine.ts';
import { detached } from '../../cache/support/detached.ts';
import type { Catalog, WatchItem } from './catalog.ts';
import { abandonable } from './pool-guard.ts';

/** Watches more tables while running. Detached, so that the look-up stays out of the caller's scope. */
export function watchTables(
  engine: CacheEngine,
  catalog: Catalog,
  items: readonly WatchItem[] | 'all',
): Promise<void> {
  return detached(async () => {
    const tables = await engine.abandonAtTimeout((signal) =>
      abandonable(signal, () => catalog.resolve(items)),
    );
    await engine.watch(tables);
  });
}
