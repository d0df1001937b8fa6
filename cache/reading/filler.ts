import type { SharedEntry, Shelf } from '../redis/redis-tier.ts';
import { noteAnswer } from '../support/stalls.ts';
import { now } from '../support/time.ts';
import type { Tag } from '../tags.ts';
import type { Request } from './batch.ts';
import type { CacheContext } from './context.ts';
import type { Counters } from './counters.ts';
import type { Admission, BypassReason, CacheDefinition, Join, Loaded } from './definition.ts';

export interface Fill<Value> {
  readonly value: Value;
  readonly validUntil: number;
  /** The fence position of the first change that the value may lack. Zero when changes cannot be tracked. */
  readonly overtakenAt: number;
  readonly shareable: boolean;
  /** Why it was not stored. */
  refusal?: BypassReason;
  taken?: boolean;
}

/** A value from Redis or from Postgres, on its way to memory. */
interface Arrival<Value> {
  readonly id: string;
  readonly value: Value;
  readonly validUntil: number;
  readonly tags: readonly Tag[] | BypassReason;
}

const ADVICE: Partial<Record<BypassReason, string>> = {
  'unwatched-table': 'it reads a table that is not in the watch option',
  'no-dependencies': 'its loader never called dependsOn, so nothing could evict it',
  'not-plain-data': 'its value holds a class instance, a function or a cycle; return plain data',
  'too-large': 'its value would take over a quarter of maxBytes',
};

/** What a load gets that nobody can give up on. */
export const NEVER_ABORTED: AbortSignal = new AbortController().signal;

/** Gets missed keys from Redis or else from Postgres, and stores those that no change has overtaken. */
export class Filler<Key, Value> {
  readonly #definition: CacheDefinition<Key, Value>;
  readonly #context: CacheContext;
  readonly #counters: Counters;
  readonly #prefix: string;

  constructor(
    definition: CacheDefinition<Key, Value>,
    context: CacheContext,
    counters: Counters,
    prefix: string,
  ) {
    this.#definition = definition;
    this.#context = context;
    this.#counters = counters;
    this.#prefix = prefix;
  }

  /** Where this cache's entries go in Redis now, if anywhere. */
  shelf(): Shelf | undefined {
    const { name, sharing, isUnasked } = this.#definition;
    const { redis, feed } = this.#context;
    return sharing && !isUnasked && redis?.available && feed.position
      ? { name, shape: sharing.shape, position: feed.position }
      : undefined;
  }

  async fill(requests: readonly Request<Key>[], signal: AbortSignal): Promise<Fill<Value>[]> {
    const { fence } = this.#context;
    const shelf = this.shelf();
    const openedAt = fence.open();
    // A loader may never return, and an open place makes the fence remember every later change.
    const close = (): void => fence.close(openedAt);
    signal.addEventListener('abort', close);
    let join: Join<Value> | undefined;
    try {
      const shared = shelf ? await this.#readShared(shelf, requests) : undefined;
      signal.throwIfAborted();
      const missing = requests.filter(({ id }) => !shared?.has(id));
      const loaded = missing.length > 0 ? await this.#load(missing, signal, true) : [];
      signal.throwIfAborted();

      let next = 0;
      const arrivals = requests.map(({ id }): Arrival<Value> => {
        const entry = shared?.get(id);
        if (entry) return { id, value: entry.value as Value, validUntil: entry.validUntil, tags: entry.tags };
        const result = loaded[next++]!;
        return {
          id,
          value: result.value,
          validUntil: result.validUntil ?? Infinity,
          tags: this.#tagsOf(result),
        };
      });
      join = this.#definition.joiner?.begin(
        arrivals.map(({ value }) => value),
        openedAt,
      );
      if (join?.ready) await join.ready;
      signal.throwIfAborted();

      // No await from here on: a change applied between the fence's verdict and the store would be lost.
      const toShare = new Map<string, SharedEntry>();
      const fills = arrivals.map((arrival) => {
        const { id, validUntil } = arrival;
        const { fill, stored } = this.#store(arrival, openedAt, join);
        if (shelf && stored && !shared?.has(id))
          toShare.set(id, {
            tags: stored.tags,
            validUntil,
            value: this.#definition.sharing!.encode(stored.value),
          });
        return fill;
      });
      if (shelf && toShare.size > 0) void this.share(shelf, toShare);
      return fills;
    } finally {
      join?.end();
      signal.removeEventListener('abort', close);
      if (!signal.aborted) close();
    }
  }

  /** One key from Postgres, at once and in the caller's async context, with no time limit. */
  async fillInline(request: Request<Key>): Promise<Fill<Value>> {
    const { fence } = this.#context;
    const openedAt = fence.open();
    try {
      const loaded = (await this.#load([request], NEVER_ABORTED, true))[0]!;
      const { value, validUntil = Infinity } = loaded;
      return this.#store(
        { id: request.id, value, validUntil, tags: this.#tagsOf(loaded) },
        openedAt,
        undefined,
      ).fill;
    } finally {
      fence.close(openedAt);
    }
  }

  /**
   * ATTACH and then DETACH give a table its old fingerprint back. An entry loaded just after an ATTACH that
   * we have not noticed would then pass for current, so entries of such tables first wait for a shape check.
   */
  async share(shelf: Shelf, entries: ReadonlyMap<string, SharedEntry>): Promise<void> {
    const { redis, tables, freshness } = this.#context;
    const ids = new Set([...entries.values()].flatMap(({ tags }) => tags.map(({ table }) => table)));
    const shapes = [...ids].map((id) => ({ id, shape: tables.get(id)?.shape }));
    if (shapes.some(({ shape }) => shape?.isParent)) {
      const isChecked = await freshness.proveStrict();
      if (!isChecked || shapes.some(({ id, shape }) => tables.get(id)?.shape !== shape)) return;
    }
    await redis!.write(shelf, entries);
  }

  /** For reads that skip the cache: nothing is looked up, and nothing is kept. */
  async pass(requests: readonly Request<Key>[], signal: AbortSignal): Promise<Fill<Value>[]> {
    return (await this.#load(requests, signal, false)).map((result) => {
      const shareable = this.#definition.measure(result.value) < Infinity;
      return { value: result.value, validUntil: Infinity, overtakenAt: 0, shareable };
    });
  }

  async #readShared(shelf: Shelf, requests: readonly Request<Key>[]): Promise<Map<string, SharedEntry>> {
    const ids = requests.map(({ id }) => id);
    const usable = new Map<string, SharedEntry>();
    try {
      for (const [id, entry] of await this.#context.redis!.read(shelf, ids)) {
        if (this.#context.databaseTime() >= entry.validUntil) continue;
        usable.set(id, { ...entry, value: this.#definition.sharing!.decode(entry.value) });
      }
    } catch {
      // What could not be checked is a miss. If Postgres is the cause, the load will say so.
    }
    this.#counters.sharedHits += usable.size;
    return usable;
  }

  async #load(
    requests: readonly Request<Key>[],
    signal: AbortSignal,
    forCache: boolean,
  ): Promise<readonly Loaded<Value>[]> {
    const startedAt = now();
    const keys = requests.map(({ key }) => key);
    const results = await this.#definition.load(keys, signal, forCache);
    noteAnswer();
    this.#counters.loaded(keys.length, now() - startedAt);
    return results;
  }

  #tagsOf({ dependencies }: Loaded<Value>): Tag[] | BypassReason {
    return dependencies.length > 0 ? this.#context.tables.tagsFor(dependencies) : 'no-dependencies';
  }

  #store(
    { id, value: loaded, validUntil, tags }: Arrival<Value>,
    openedAt: number,
    join: Join<Value> | undefined,
  ): { fill: Fill<Value>; stored?: { value: Value; tags: readonly Tag[] } } {
    const { fence, memory } = this.#context;
    const overtakenAt = typeof tags === 'string' ? 0 : fence.overtakenAt(openedAt, tags);
    const admission: Admission<Value> = join?.admit(
      loaded,
      overtakenAt === Infinity && this.#context.databaseTime() < validUntil,
    ) ?? {
      kept: loaded,
      answer: loaded,
    };
    const { kept: value, answer, refusal, mayBeOld } = admission;
    const bytes = this.#definition.measure(value);
    const fill: Fill<Value> = {
      value: answer,
      validUntil,
      overtakenAt: mayBeOld ? 0 : overtakenAt,
      shareable: bytes < Infinity,
    };
    const { packer, hasOneOffs } = this.#definition;
    const entry = { key: this.#prefix + id, value, validUntil, packer, hits: hasOneOffs ? 0 : undefined };

    if (!fill.shareable) fill.refusal = 'not-plain-data';
    else if (typeof tags === 'string') fill.refusal = tags;
    else if (overtakenAt < Infinity) fill.refusal = 'overtaken';
    else if (refusal) fill.refusal = refusal;
    else if (!memory.set(entry, tags, bytes)) fill.refusal = 'too-large';
    else return { fill, stored: { value, tags } };
    this.#refuse(fill.refusal);
    return { fill };
  }

  #refuse(reason: BypassReason): void {
    const { name, isUnasked } = this.#definition;
    this.#counters.bypass(reason);
    if (ADVICE[reason] && !isUnasked)
      this.#context.reporter.warn('NOT_CACHED', `${name} is not cached: ${ADVICE[reason]}.`, name);
  }
}
