import { isDeepStrictEqual } from 'node:util';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { encodeKey } from '../../../cache/support/encode-key.ts';
import { copyData, measureData } from '../../../cache/support/plain-data.ts';

test('values that JSON confuses have different keys', () => {
  const values = [
    1,
    1n,
    '1',
    [1],
    { 0: 1 },
    null,
    undefined,
    NaN,
    Infinity,
    'null',
    [null],
    [undefined],
    {},
    { a: undefined },
  ];
  values.push(
    new Date(0),
    new Date(0).toJSON(),
    Buffer.from('a'),
    'a',
    ['a,b'],
    ['a', 'b'],
    [[], []],
    [[[]]],
    0,
    -0,
  );
  values.push({ a: 1, b: 2 }, { b: 2, a: 1 }, { a: [1] }, { a: 1 }, ['a', 1]);
  const keys = values.map((value) => encodeKey(value));
  expect(keys).not.toContain(undefined);
  expect(new Set(keys).size).toBe(values.length);
});

test('what is not plain data has no key and no size', () => {
  const cycle = {};
  cycle.self = cycle.again = cycle;
  for (const value of [cycle, () => {}, new URL('a:b'), { deep: [Symbol()] }]) {
    expect([encodeKey(value), measureData(value)]).toEqual([undefined, Infinity]);
  }
});

test('a copy is equal, and shares nothing', () => {
  const objectsIn = (value) =>
    typeof value === 'object' && value
      ? [
          value,
          ...(value instanceof Map || value instanceof Set
            ? [...value.values()]
            : Object.values(value)
          ).flatMap(objectsIn),
        ]
      : [];
  const anything = fc.anything({
    withDate: true,
    withBigInt: true,
    withMap: true,
    withSet: true,
    withNullPrototype: true,
    maxDepth: 3,
  });
  fc.assert(
    fc.property(anything, (value) => {
      const original = { value, bytes: Buffer.from('ab'), ...JSON.parse('{"__proto__": {"a": 1}}') };
      const copy = copyData(original);
      expect(isDeepStrictEqual(copy, original)).toBe(true);
      expect(objectsIn(copy).filter((object) => objectsIn(original).includes(object))).toEqual([]);
    }),
    { seed: 1, numRuns: 200 },
  );
});
