import type { Entry } from '../memory/memory-tier.ts';
import { tagOf } from '../memory/tag-index.ts';
import type { SharedEntry } from '../redis/redis-tier.ts';
import { ignore } from '../support/deferred.ts';
import { isSameData } from '../support/same-data.ts';
import { now } from '../support/time.ts';
import { Auditor } from './auditor.ts';
import type { CacheContext } from './context.ts';
import type { Counters } from './counters.ts';
import type { BypassReason, CacheDefinition, Consistency, Served, Sharing } from './definition.ts';
import { type Fill, Filler } from './filler.ts';
import { Flights } from './flights.ts';
import { Trials } from './trials.ts';

/** One cache: proves freshness, looks in memory, and otherwise loads. `id` is the one spelling of `key`. */
export class ReadThrough<Key, Value> {
  readonly counters: Counters;
  /** Put before an id to make its key in the memory tier. */
  readonly prefix: string;
  readonly #definition: CacheDefinition<Key, Value>;
  readonly #context: CacheContext;
  readonly #filler: Filler<Key, Value>;
  readonly #fills: Flights<Key, Fill<Value>>;
  readonly #passes: Flights<Key, Fill<Value>>;
  readonly #auditor: Auditor<Key, Value> | undefined;

  constructor(
    definition: CacheDefinition<Key, Value>,
    context: CacheContext,
    counters: Counters,
    prefix: string,
  ) {
    const { name, sharing, joiner } = definition;
    const filler = new Filler(definition, context, counters, prefix);
    const common = {
      batchOf: (key: Key): string | undefined => definition.batchOf?.(key),
      deadlineFrom: (time: number): number => context.deadlineFrom(time),
      timeoutMs: context.timeoutMs,
      trials: new Trials(context.timeoutMs),
    };
    this.counters = counters;
    this.prefix = prefix;
    this.#definition = definition;
    this.#context = context;
    this.#filler = filler;
    this.#fills = new Flights({
      ...common,
      run: (requests, signal) => filler.fill(requests, signal),
      joinsLate: true,
    });
    this.#passes = new Flights({
      ...common,
      run: (requests, signal) => filler.pass(requests, signal),
      joinsLate: false,
    });
    if (context.auditRate > 0 && sharing) {
      const reload = (id: string, key: Key): Promise<Value> => this.#pass(id, key, now());
      this.#auditor = new Auditor({
        name,
        context,
        counters,
        reload,
        served: (value) => (joiner ? joiner.served(value) : servedAlone(value, sharing)),
      });
    }
  }

  /** The value is shared between callers. `startedAt` is when the caller's read began. */
  async read(id: string, key: Key, consistency: Consistency, startedAt: number = now()): Promise<Value> {
    const context = this.#context;
    if (consistency === 'bypass') return this.bypass(id, key, 'requested', startedAt);
    const { freshness } = context;
    const proven =
      consistency === 'strict'
        ? await freshness.proveStrict()
        : freshness.allowsHit(startedAt) || (await freshness.proveBounded(startedAt));
    if (!proven) return this.bypass(id, key, 'unproven', startedAt);

    context.assertUsable();
    const entry = this.peek(id);
    if (entry) return this.hit(id, key, entry);
    this.counters.misses++;
    return this.#fill(id, key, startedAt);
  }

  /** Counts a hit on what `peek` gave. The caller has proved freshness. */
  hit(id: string, key: Key, entry: Entry): Value {
    this.counters.hits++;
    this.#context.memory.noteHit(entry);
    this.#auditor?.sample(id, key, entry);
    return entry.value as Value;
  }

  /** Counts a miss, and loads it as the caller's own work: it is shared with nobody, and has no time limit. */
  fillInline(id: string, key: Key): Promise<Fill<Value>> {
    this.counters.misses++;
    return this.#filler.fillInline({ id, key });
  }

  /** What memory holds now. It proves no freshness and counts nothing. */
  peek(id: string): Entry | undefined {
    return this.#context.memory.get(this.prefix + id, this.#context.databaseTime());
  }

  /** Goes straight to Postgres, within the time limit. */
  bypass(id: string, key: Key, reason: BypassReason, startedAt: number): Promise<Value> {
    this.counters.bypass(reason);
    return this.#pass(id, key, startedAt);
  }

  /** Writes these entries to Redis again, stamped with the present, so that they stay provable after pruning. */
  async reshare(entries: readonly Entry[]): Promise<void> {
    const shelf = this.#filler.shelf();
    if (!shelf) return;
    const shared = entries.map(({ key, value, tags, validUntil = Infinity }): [string, SharedEntry] => [
      key.slice(this.prefix.length),
      { tags: tags.map(tagOf), validUntil, value: this.#definition.sharing!.encode(value as Value) },
    ]);
    await this.#filler.share(shelf, new Map(shared));
  }

  async #fill(id: string, key: Key, startedAt: number): Promise<Value> {
    const arrivedAt = this.#context.fence.position;
    // At most two rounds: the second load begins after this caller arrived.
    for (let isFirst = true; ; isFirst = false) {
      const { result: fill, late } = await this.#fills.join(id, key, startedAt);
      const isOutdated = fill.overtakenAt <= arrivedAt || fill.validUntil <= this.#context.databaseTime();
      if (!(isFirst && late && isOutdated)) return this.#take(fill, id, key, startedAt);
    }
  }

  async #pass(id: string, key: Key, startedAt: number): Promise<Value> {
    this.#context.assertUsable();
    const { result } = await this.#passes.join(id, key, startedAt);
    return this.#take(result, id, key, startedAt);
  }

  /** A value that cannot be shared goes to one caller, and each of the others loads its own. */
  #take(fill: Fill<Value>, id: string, key: Key, startedAt: number): Value | Promise<Value> {
    if (!fill.shareable && fill.taken) return this.#pass(`${id}\0${++privateLoads}`, key, startedAt);
    fill.taken = true;
    return fill.value;
  }
}

function servedAlone<Value>(value: Value, sharing: Sharing<Value>): Served<Value> {
  const equals = (fresh: Value): boolean => isSameData(sharing.encode(value), sharing.encode(fresh));
  return { isCurrent: () => true, equals, distrust: ignore };
}

let privateLoads = 0;
