import { expect, test } from 'vitest';
import { judgeLevelling } from './levelling.ts';

test.each([
  ['a plateau', (n) => Math.min(n, 10), true],
  ['a sawtooth', (n) => n % 13, true],
  ['steady growth', (n) => n, false],
  ['slow growth on a large constant', (n) => 1e6 + n, false],
  ['a sawtooth that climbs', (n) => (n % 13) + n / 2, false],
  ['growth that starts late', (n) => Math.min(n, 10) + Math.max(0, n - 50), false],
  ['a measure that never moved', () => 5, false],
])('whether %s is level', (_, sampleAt, isLevel) => {
  expect(judgeLevelling(Array.from({ length: 60 }, (_, n) => sampleAt(n))).isLevel).toBe(isLevel);
});
