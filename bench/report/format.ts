import { median } from '../support/statistics.ts';

/** Three significant digits, which is more than a run repeats to. */
export function figure(value: number): string {
  return value.toLocaleString('en-US', { maximumSignificantDigits: 3 });
}

export function count(value: number): string {
  return Math.round(value).toLocaleString('en-US');
}

export function times(ratio: number): string {
  return `${figure(ratio)}×`;
}

export function percent(share: number): string {
  return `${figure(100 * share)}%`;
}

/** The median, and the lowest and highest round. */
export function spread(values: readonly number[]): string {
  return `${figure(median(values))} (${figure(Math.min(...values))} to ${figure(Math.max(...values))})`;
}

/** Markdown, which Prettier aligns later. All but the first `textColumns` are set to the right. */
export function table(
  head: readonly string[],
  rows: readonly (readonly string[])[],
  textColumns = 1,
): string {
  const rule = head.map((_, at) => (at < textColumns ? '---' : '--:'));
  return [head, rule, ...rows].map((cells) => `| ${cells.join(' | ')} |`).join('\n');
}
