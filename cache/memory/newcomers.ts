import { LRUCache } from 'lru-cache';

/** When the cache is full, entries that were never hit keep this share of it, which is their chance to be. */
const SHARE = 0.1;

/** Entries that may be one-off reads. They leave first, so that a flood of them pushes out none that are in use. */
export class Newcomers<Entry extends object> {
  readonly #byAge: LRUCache<Entry, Entry>;
  readonly #mostEntries: number;
  readonly #mostBytes: number;

  constructor({ maxEntries, maxBytes }: { maxEntries: number; maxBytes: number }) {
    this.#byAge = new LRUCache({ maxSize: maxBytes });
    this.#mostEntries = maxEntries * SHARE;
    this.#mostBytes = maxBytes * SHARE;
  }

  add(entry: Entry, bytes: number): void {
    this.#byAge.set(entry, entry, { size: bytes });
  }

  remove(entry: Entry): void {
    this.#byAge.delete(entry);
  }

  /** The oldest, if they have more than their share. The newest always stays. */
  takeSurplus(): Entry | undefined {
    const { size, calculatedSize } = this.#byAge;
    const hasSurplus = size > 1 && (size > this.#mostEntries || calculatedSize > this.#mostBytes);
    return hasSurplus ? this.#byAge.pop() : undefined;
  }
}
