import { LRUCache } from 'lru-cache';
import type { CacheEngine } from '../../cache/engine.ts';
import type { TableName } from '../../cache/postgres/table-name.ts';
import { findView, readViewQuery } from '../../cache/postgres/views.ts';
import { ignore } from '../../cache/support/deferred.ts';
import { detached } from '../../cache/support/detached.ts';
import { now, until } from '../../cache/support/time.ts';
import type { Catalog } from '../orm/catalog.ts';

const MOST_NAMES = 10_000;
/** A migration may have made a view of that name since. */
const LOOK_AGAIN_AFTER_MS = 5 * 60_000;

interface Look {
  /** Undefined once it has ended, or has been waited for long enough. */
  pending: Promise<void> | undefined;
}

/** Finds out which of the names that nobody watches are plain views, and keeps their queries. */
export class Views {
  readonly #engine: CacheEngine;
  readonly #catalog: Catalog;
  readonly #looks = new LRUCache<string, Look>({ maxSize: MOST_NAMES, ttl: LOOK_AGAIN_AFTER_MS });
  readonly #queries = new Map<string, { readonly fingerprint: string; readonly text: string }>();
  /** Rises when a query is learnt. */
  version = 0;

  constructor(engine: CacheEngine, catalog: Catalog) {
    this.#engine = engine;
    this.#catalog = catalog;
  }

  /** Undefined unless it is a view whose present query is known. */
  queryOf(id: string): string | undefined {
    const { tables } = this.#engine;
    const known = this.#queries.get(id);
    const isCurrent =
      known && tables.isTrackableView(id) && known.fingerprint === tables.get(id)!.fingerprint;
    return isCurrent ? known.text : undefined;
  }

  /** What to wait for before `queryOf` may know more, if anything. It never rejects. */
  lookFor(table: TableName): Promise<void> | undefined {
    const { tables, patienceMs } = this.#engine;
    const isCatalog = table.schema === 'information_schema' || (table.schema ?? table.name).startsWith('pg_');
    if (isCatalog || tables.session.searchPath === undefined) return undefined;
    const id = this.#catalog.idOf(table);
    const key = `${id} ${tables.get(id)?.fingerprint}`;
    const earlier = this.#looks.get(key);
    if (earlier) return earlier.pending;
    const look: Look = {
      pending: detached(() => until(now() + patienceMs, this.#learn(table)))
        .catch(ignore)
        .then(() => (look.pending = undefined)),
    };
    this.#looks.set(key, look, { size: 1 });
    return look.pending;
  }

  async #learn(table: TableName): Promise<void> {
    const { tables, query } = this.#engine;
    if (!tables.get(this.#catalog.idOf(table))?.shape) {
      const searchPath = tables.session.searchPath!;
      const schema = await findView(query, table, searchPath);
      if (schema === null) return;
      const isBare = table.schema === undefined;
      tables.add({ schema, name: table.name, keys: [], session: { searchPath, isBare } }, true);
      await this.#engine.sync();
      if (isBare) this.#catalog.noteOnPath(table.name, schema);
    }
    const id = this.#catalog.idOf(table);
    if (!tables.isTrackableView(id)) return;
    // The text may be newer than this fingerprint. The next check then finds another, and evicts what used the text.
    const { fingerprint, relids } = tables.get(id)!.shape!;
    this.#queries.set(id, { fingerprint, text: await readViewQuery(query, relids[0]!) });
    this.version++;
  }
}
