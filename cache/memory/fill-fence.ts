import { type Tag, TagMap } from '../tags.ts';

/** Remembering more would let one hung load grow the heap; loads older than what is kept count as overtaken. */
const MAX_REMEMBERED_TAGS = 50_000;

/** Remembers the changes applied while loads are under way, since a load's tags are known only when it ends. */
export class FillFence {
  /** How many sets of changes have been applied. */
  position = 0;
  readonly #openLoads = new Map<number, number>();
  #recent: { readonly position: number; readonly tags: TagMap<true>; readonly size: number }[] = [];
  #rememberedTags = 0;
  #forgottenUpTo = 0;

  /** Call before a load reads anything, and pass the result to `close` afterwards. */
  open(): number {
    this.#openLoads.set(this.position, (this.#openLoads.get(this.position) ?? 0) + 1);
    return this.position;
  }

  close(openedAt: number): void {
    const others = this.#openLoads.get(openedAt)! - 1;
    if (others > 0) this.#openLoads.set(openedAt, others);
    else this.#openLoads.delete(openedAt);
    this.#forget();
  }

  record(changed: readonly Tag[]): void {
    this.position++;
    if (this.#openLoads.size === 0) return;
    const tags = new TagMap<true>();
    for (const tag of changed) tags.set(tag, true);
    this.#recent.push({ position: this.position, tags, size: changed.length });
    this.#rememberedTags += changed.length;
    this.#forget();
  }

  /** The position of the first change to any of `tags` since `openedAt`, or Infinity. */
  overtakenAt(openedAt: number, tags: readonly Tag[]): number {
    if (openedAt < this.#forgottenUpTo) return openedAt + 1;
    const change = this.#recent.find(
      (recent) => recent.position > openedAt && tags.some((tag) => recent.tags.get(tag)),
    );
    return change?.position ?? Infinity;
  }

  #forget(): void {
    // Positions only grow, so the map's first key is the oldest load's.
    const [oldestLoad = Infinity] = this.#openLoads.keys();
    for (let first = this.#recent[0]; first; first = this.#recent[0]) {
      if (first.position > oldestLoad && this.#rememberedTags <= MAX_REMEMBERED_TAGS) return;
      this.#recent.shift();
      this.#rememberedTags -= first.size;
      this.#forgottenUpTo = first.position;
    }
  }
}
