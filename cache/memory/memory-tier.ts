import { LRUCache } from 'lru-cache';
import type { Tag } from '../tags.ts';
import { TagIndex, type TagNode } from './tag-index.ts';

/**
 * Keeps its own packed copy of entries by slot, and serves hits from that without a look at their tags.
 * In return it must trust a slot only while `generation` is what it was when the slot was last checked.
 */
export interface Packer<Value> {
  pack(slot: number, value: Value, validUntil: number): void;
  unpack(slot: number, value: Value): void;
}

export interface Entry<Value = unknown> {
  readonly key: string;
  readonly value: Value;
  /** By the database's clock. */
  readonly validUntil: number;
  readonly packer: Packer<Value> | undefined;
  tags: readonly TagNode<Entry>[];
}

const VACATED: Entry['tags'] = [];
const ENTRY_BYTES = 200;
const TAG_BYTES = 60;
/** How often a packed entry in use is made recent, in the time that it would take to become the oldest. */
const RECENCY_STEPS = 4;

/** Entries by key, bounded in number and in bytes, least recently used first out. */
export class MemoryTier {
  /**
   * Rises when a packed entry may have gone stale without being removed. It also rises as entries come and go:
   * a packer's hits do not make an entry recent, but its next check after a rise does.
   */
  generation = 1;
  readonly #slots: LRUCache<string, number>;
  readonly #entries: (Entry | undefined)[] = [];
  readonly #freeSlots: number[] = [];
  readonly #tags = new TagIndex<Entry>((entry) => entry.packer !== undefined);
  readonly #maxEntries: number;
  readonly #maxBytes: number;
  #turnover = 0;
  #sharedBytes = 0;

  constructor(bounds: { maxEntries: number; maxBytes: number }) {
    this.#maxEntries = bounds.maxEntries;
    this.#maxBytes = bounds.maxBytes;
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
    return this.#slots.calculatedSize + this.#sharedBytes;
  }

  /** For a packer's hot path. The slot may hold a stale entry. */
  slotOf(key: string): number | undefined {
    return this.#slots.peek(key);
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

  /** Visits live entries without making them recent. Entries may come and go between steps. */
  *live(databaseTime: () => number): Generator<Entry> {
    for (const entry of this.#entries) if (entry && isLive(entry, databaseTime())) yield entry;
  }

  /** Returns false for an entry so large that it would push out a good part of the rest. */
  set<Value>(stored: Omit<Entry<Value>, 'tags'>, tags: readonly Tag[], valueBytes: number): boolean {
    const { key, value, validUntil, packer } = stored;
    const size = Math.ceil(ENTRY_BYTES + key.length * 2 + tags.length * TAG_BYTES + valueBytes);
    if (size > this.#maxBytes / 4) {
      this.#slots.delete(key);
      return false;
    }

    const entry: Entry = { key, value, validUntil, packer, tags: [] };
    const replaced = this.#at(this.#slots.peek(key));
    entry.tags = tags.map((tag) => this.#tags.hold(tag, entry, replaced));
    const slot = this.#freeSlots.pop() ?? this.#entries.length;
    this.#entries[slot] = entry;
    packer?.pack(slot, value, validUntil);
    this.#slots.set(key, slot, { size });
    while (this.#slots.size > this.#maxEntries || this.#bytes > this.#maxBytes) {
      if (this.#slots.pop() === undefined) break;
      this.#turnover++;
    }
    if (++this.#turnover > this.#slots.size / RECENCY_STEPS) {
      this.#turnover = 0;
      this.generation++;
    }
    return true;
  }

  delete(key: string): void {
    this.#slots.delete(key);
  }

  /** Counts memory that several entries share against the bound. Negative to give it back. */
  reserve(bytes: number): void {
    this.#sharedBytes += bytes;
  }

  /** Entries that share a tag are only marked, and leave when reloaded or least recent. */
  evict(changed: readonly Tag[]): void {
    for (const tag of changed) {
      const holder = this.#tags.markChanged(tag);
      if (typeof holder === 'object') this.#slots.delete(holder.key);
      else if (holder === 'several, some unchecked') this.generation++;
    }
  }

  clear(): void {
    this.#slots.clear();
  }

  #at(slot: number | undefined): Entry | undefined {
    return slot === undefined ? undefined : this.#entries[slot];
  }

  #vacate(slot: number): void {
    const entry = this.#entries[slot]!;
    entry.packer?.unpack(slot, entry.value);
    for (const node of entry.tags) this.#tags.release(node);
    entry.tags = VACATED;
    this.#entries[slot] = undefined;
    this.#freeSlots.push(slot);
  }
}

function isLive(entry: Entry, databaseTime: number): boolean {
  return databaseTime < entry.validUntil && !entry.tags.some((node) => node.heldBy === 'changed');
}
