import { expect, test } from 'vitest';
import { FillFence } from '../../../cache/memory/fill-fence.ts';

const tags = (...values) => values.map((value) => ({ table: 't', key: 'id', value: `${value}` }));

test("only a change to a load's tags, applied after it began, overtakes it", () => {
  const fence = new FillFence();
  const older = fence.open();
  fence.record(tags('a'));
  const newer = fence.open();
  fence.record(tags('b'));
  fence.record(tags('a'));
  expect(fence.overtakenAt(older, tags('b', 'a'))).toBe(1);
  fence.close(older);
  expect(['a', 'b', 'c'].map((value) => fence.overtakenAt(newer, tags(value)))).toEqual([3, 2, Infinity]);
});

test('a load older than what the fence can remember counts as overtaken, and a new one does not', () => {
  const fence = new FillFence();
  const hung = fence.open();
  for (let batch = 0; batch < 60; batch++) fence.record(tags(...Array(1000).keys()));
  expect(fence.overtakenAt(hung, tags('untouched'))).toBe(hung + 1);
  expect(fence.overtakenAt(fence.open(), tags('untouched'))).toBe(Infinity);
});
