import { LRUCache } from 'lru-cache';
import { adoptData } from '../support/adopt-data.ts';
import type { DerivedSize } from '../support/measure-data.ts';
import * as sizes from '../support/sizes.ts';
import { ownKey } from '../support/text.ts';
import type { Tag } from '../tags.ts';
import { type HeldLayout, LayoutIndex } from './layout-index.ts';
import { Newcomers } from './newcomers.ts';
import { hasChanged, TagIndex, type TagNode, tagOf } from './tag-index.ts';

/**
 * Keeps its own packed copy of entries by slot, and serves hits from that without a look at their tags.
 * In return it must trust a slot only while `generation` is what it was when the slot was last checked.
 */
export interface Packer<Value> {
  /** What `pack` would reserve if no other entry shared any of it. Only its side of `limit` need be right. */
  sharedBytes?(value: Value, limit: number): number;
  /** An entry that replaces another is packed before that one is unpacked. */
  pack(slot: number, entry: Entry<Value>): void;
  unpack(slot: number, entry: Entry<Value>): void;
}

export type HeldTags = readonly TagNode<Entry>[];

export interface Entry<Value = unknown> {
  readonly key: string;
  readonly value: Value;
  /** By the database's clock. A packed entry that never ends has none, since Infinity would take a box of its own. */
  readonly validUntil: number | undefined;
  readonly packer: Packer<Value> | undefined;
  tags: HeldTags;
  // Packed entries are small and many, and go without the rest.
  readonly layouts?: readonly HeldLayout[];
  /** The entries that this one was made from. */
  readonly sources?: readonly Entry[];
  /** The entries that were made from this one. */
  derived?: Set<Entry> | undefined;
  /** Counted only for an entry that may be a one-off. It starts at zero. */
  hits?: number | undefined;
}

/** The change that ended an entry, and how often the entry had been hit. */
export interface Eviction {
  readonly tag: Tag;
  readonly hits: number;
}

const VACATED: Entry['tags'] = [];
const NONE: readonly never[] = [];
/** A larger entry would push out a good part of the rest. */
const LARGEST_SHARE = 1 / 4;
/** Bounds the keys of evicted entries, which are kept to tell why a read missed. */
const MOST_EVICTED_TEXT = 2 ** 20;
/** How often a packed entry in use is made recent, in the time that it would take to become the oldest. */
const RECENCY_STEPS = 4;

/** Entries by key, bounded in number and in bytes, least recently used first out. */
export class MemoryTier {
  /**
   * Rises when a packed entry may have gone stale without being removed. It also rises as entries come and go:
   * a packer's hits do not make an entry recent, but its next check after a rise does.
   */
  generation = 1;
  readonly maxEntryBytes: number;
  readonly #slots: LRUCache<string, number>;
  readonly #entries: (Entry | undefined)[] = [];
  readonly #freeSlots: number[] = [];
  readonly #tags = new TagIndex<Entry>((entry) => entry.packer !== undefined);
  readonly #layouts = new LayoutIndex();
  /** Derived entries whose source has gone. lru-cache must not be changed while it disposes of an entry. */
  readonly #orphans: Entry[] = [];
  readonly #newcomers: Newcomers<Entry>;
  readonly #evictions: LRUCache<string, Eviction>;
  readonly #maxEntries: number;
  readonly #maxBytes: number;
  #turnover = 0;
  #sharedBytes = 0;

  constructor(bounds: { maxEntries: number; maxBytes: number }) {
    this.#maxEntries = bounds.maxEntries;
    this.#maxBytes = bounds.maxBytes;
    this.maxEntryBytes = bounds.maxBytes * LARGEST_SHARE;
    this.#newcomers = new Newcomers(bounds);
    this.#evictions = new LRUCache({
      maxSize: Math.ceil(Math.min(MOST_EVICTED_TEXT, bounds.maxBytes / 64)),
      sizeCalculation: ({ tag }, key) => sizes.ENTRY_BYTES + key.length + tag.value.length,
    });
    // Given `max`, lru-cache would allocate for all of it at once.
    this.#slots = new LRUCache({
      maxSize: bounds.maxBytes,
      dispose: (slot) => this.#vacate(slot),
    });
  }

  get usage(): { entries: number; bytes: number; tags: number } {
    return { entries: this.#slots.size, bytes: this.#bytes, tags: this.#tags.size };
  }

  get #bytes(): number {
    return this.#slots.calculatedSize + this.#tags.bytes + this.#layouts.bytes + this.#sharedBytes;
  }

  /** A stale entry stays until its reload replaces it, which spares the maps a rehash when many go stale at once. */
  get(key: string, databaseTime: number): Entry | undefined {
    const entry = this.#at(this.#slots.get(key));
    return entry && isLive(entry, databaseTime) ? entry : undefined;
  }

  /** Whether an entry that `get` once gave is still here, and live. */
  holds(entry: Entry, databaseTime: number): boolean {
    return entry.tags !== VACATED && isLive(entry, databaseTime);
  }

  noteHit(entry: Entry): void {
    if (entry.hits !== undefined && entry.hits++ === 0) this.#newcomers.remove(entry);
  }

  /** Why there is no live entry with this key, if a change is the reason. Only for entries that count their hits. */
  evictionOf(key: string): Eviction | undefined {
    const stale = this.#at(this.#slots.peek(key));
    const changed = stale?.tags.find(hasChanged);
    return changed ? { tag: tagOf(changed), hits: stale!.hits ?? 0 } : this.#evictions.peek(key);
  }

  /** Visits live entries without making them recent. Entries may come and go between steps. */
  *live(databaseTime: () => number): Generator<Entry> {
    for (const entry of this.#entries) if (entry && isLive(entry, databaseTime())) yield entry;
  }

  /**
   * Takes the value over, and may change it to an equal one that is smaller. Returns false for an entry that would
   * be too large with all that it could share, and then has touched neither the value nor any other key.
   */
  set<Value>(stored: Omit<Entry<Value>, 'tags'>, tags: readonly Tag[], valueBytes: number): boolean {
    const { validUntil, packer, hits } = stored;
    const size = bytesAround(stored.key, packer) + tags.length * sizes.POINTER_BYTES + valueBytes;
    let room = this.maxEntryBytes - size;
    for (const tag of tags) room -= sizes.TAG_BYTES + tagTextBytes(tag.value, stored.key);
    if (room < 0 || (packer?.sharedBytes?.(stored.value, room) ?? 0) > room) {
      this.delete(stored.key);
      return false;
    }

    const key = ownKey(stored.key);
    if (packer) {
      const end = validUntil === Infinity ? undefined : validUntil;
      this.#insert({ key, value: stored.value, validUntil: end, packer, tags: NONE }, tags, size);
      return true;
    }
    const { value, layouts } = adoptData(stored.value, 'own');
    const held = layouts.map((layout) => this.#layouts.hold(layout));
    this.#insert(dataEntry(key, value, validUntil, held, NONE, hits), tags, size - sharedBytesOf(layouts));
    return true;
  }

  /** Keeps a value that was made from other entries. It shares their text, and so it leaves when one of them does. */
  derive(key: string, value: unknown, sources: readonly Entry[], { bytes, layouts }: DerivedSize): void {
    const size = bytesAround(key, undefined) + sources.length * sizes.DERIVATION_BYTES + bytes;
    if (size + sharedBytesOf(layouts) > this.maxEntryBytes) return this.delete(key);
    const held = layouts.map((layout) => this.#layouts.hold(layout));
    const entry = dataEntry(ownKey(key), value, Infinity, held, sources);
    for (const source of sources) (source.derived ??= new Set()).add(entry);
    this.#insert(entry, NONE, size);
  }

  delete(key: string): void {
    this.#slots.delete(key);
    this.#dropOrphans();
  }

  /** Counts memory that several entries share against the bound. Negative to give it back. */
  reserve(bytes: number): void {
    this.#sharedBytes += bytes;
  }

  /** For something that packed entries share, with tags of its own. A change to one raises `generation`. */
  holdTags(tags: readonly Tag[]): HeldTags {
    this.reserve(tags.length * sizes.POINTER_BYTES);
    return tags.map((tag) => this.#tags.holdUnnamed(tag));
  }

  releaseTags(held: HeldTags): void {
    this.reserve(-held.length * sizes.POINTER_BYTES);
    for (const node of held) this.#tags.release(node);
  }

  /** Removes surplus newcomers, and then the least recent entries, until the rest are within bounds. */
  trim(): void {
    while (this.#slots.size > this.#maxEntries || this.#bytes > this.#maxBytes) {
      const newcomer = this.#newcomers.takeSurplus();
      if (newcomer) this.#slots.delete(newcomer.key);
      else if (this.#slots.pop() === undefined) break;
      this.#dropOrphans();
      this.#turnover++;
    }
  }

  /** Entries that share a tag are only marked, and leave when reloaded or least recent. */
  evict(changed: readonly Tag[]): void {
    for (const tag of changed) {
      const holder = this.#tags.markChanged(tag);
      if (holder === 'several, some unchecked') this.generation++;
      if (typeof holder !== 'object') continue;
      if (holder.hits !== undefined) this.#evictions.set(holder.key, { tag, hits: holder.hits });
      this.delete(holder.key);
    }
  }

  clear(): void {
    this.#slots.clear();
    this.#evictions.clear();
    this.#orphans.length = 0;
  }

  #insert(entry: Entry, tags: readonly Tag[], size: number): void {
    const replaced = this.#at(this.#slots.peek(entry.key));
    entry.tags = tags.map((tag) => this.#tags.hold(tag, entry, replaced));
    for (const { heldBy, value } of entry.tags) if (heldBy === entry) size += tagTextBytes(value, entry.key);
    const slot = this.#freeSlots.pop() ?? this.#entries.length;
    this.#entries[slot] = entry;
    entry.packer?.pack(slot, entry);
    size = Math.ceil(Math.max(size, sizes.ENTRY_BYTES));
    this.#slots.set(entry.key, slot, { size });
    if (entry.hits === 0) {
      this.#newcomers.add(entry, size + tags.length * sizes.TAG_BYTES);
      this.#evictions.delete(entry.key);
    }
    this.#dropOrphans();
    this.trim();
    if (++this.#turnover > this.#slots.size / RECENCY_STEPS) {
      this.#turnover = 0;
      this.generation++;
    }
  }

  #dropOrphans(): void {
    for (let orphan = this.#orphans.pop(); orphan; orphan = this.#orphans.pop()) {
      if (orphan.tags !== VACATED) this.#slots.delete(orphan.key);
    }
  }

  #at(slot: number | undefined): Entry | undefined {
    return slot === undefined ? undefined : this.#entries[slot];
  }

  #vacate(slot: number): void {
    const entry = this.#entries[slot]!;
    entry.packer?.unpack(slot, entry);
    if (entry.hits === 0) this.#newcomers.remove(entry);
    for (const node of entry.tags) this.#tags.release(node);
    for (const layout of entry.layouts ?? NONE) this.#layouts.release(layout);
    for (const source of entry.sources ?? NONE) source.derived?.delete(entry);
    for (const derived of entry.derived ?? NONE) this.#orphans.push(derived);
    entry.tags = VACATED;
    this.#entries[slot] = undefined;
    this.#freeSlots.push(slot);
  }
}

function bytesAround(key: string, packer: object | undefined): number {
  return sizes.ENTRY_BYTES + sizes.textBytes(key) + (packer ? 0 : sizes.DATA_ENTRY_BYTES);
}

/** A tag's first holder pays for its text. A user's id is one string, as the key and in each tag. */
function tagTextBytes(value: string, key: string): number {
  return value === key ? 0 : sizes.textBytes(value);
}

function sharedBytesOf(layouts: DerivedSize['layouts']): number {
  return layouts.reduce((sum, { sharedBytes }) => sum + sharedBytes, 0);
}

function dataEntry(
  key: string,
  value: unknown,
  validUntil: number | undefined,
  layouts: readonly HeldLayout[],
  sources: readonly Entry[],
  hits?: number,
): Entry {
  return {
    key,
    value,
    validUntil,
    packer: undefined,
    tags: NONE,
    layouts,
    sources,
    derived: undefined,
    hits,
  };
}

function isLive(entry: Entry, databaseTime: number): boolean {
  return databaseTime < (entry.validUntil ?? Infinity) && !entry.tags.some(hasChanged);
}
