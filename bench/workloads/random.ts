/** Returns `below(n)`: a whole number from 0 to n - 1. Seeded, so that every process builds the same workload. */
export function seededRandom(seed: number): (limit: number) => number {
  let state = seed;
  return (limit) => {
    state = (state + 0x9e3779b9) | 0;
    let mixed = Math.imul(state ^ (state >>> 16), 0x85ebca6b);
    mixed = Math.imul(mixed ^ (mixed >>> 13), 0xc2b2ae35);
    return Math.floor((((mixed ^ (mixed >>> 16)) >>> 0) / 2 ** 32) * limit);
  };
}

/** `count` different items, in random order. */
export function sample<Item>(
  items: readonly Item[],
  count: number,
  below: (limit: number) => number,
): Item[] {
  const chosen = new Set<Item>();
  while (chosen.size < count) chosen.add(items[below(items.length)]!);
  return [...chosen];
}
