export type Tally = Record<string, number>;

export function countIn(tally: Tally, name: string, amount = 1): void {
  tally[name] = (tally[name] ?? 0) + amount;
}

export function sumOf(tallies: readonly Tally[]): Tally {
  const sum = {};
  for (const [name, amount] of tallies.flatMap(Object.entries)) countIn(sum, name, amount);
  return sum;
}

export function totalOf(tally: Tally): number {
  return Object.values(tally).reduce((total, amount) => total + amount, 0);
}
