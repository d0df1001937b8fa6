import fc from 'fast-check';
import { expect, test } from 'vitest';
import { buildVerdictTable, verdictIn } from '../../../src/permissions/memory/verdict-table.ts';

test('both forms of the table answer as a Map does', () => {
  const forms = new Set();
  const entries = fc
    .constantFrom(40, 600, 100_000)
    .chain((most) => fc.array(fc.tuple(fc.nat(most), fc.constantFrom(1, 2, 3)), { size: 'medium' }));
  fc.assert(
    fc.property(entries, (pairs) => {
      const verdicts = new Map(pairs);
      const table = buildVerdictTable(verdicts);
      forms.add(table.length & 1);
      const ids = [...Array(700).keys(), ...pairs.flatMap(([id]) => [id, id + 1, id + 16])];
      expect(ids.map((id) => verdictIn(table, id))).toEqual(ids.map((id) => verdicts.get(id) ?? 0));
    }),
    { seed: 1, numRuns: 200 },
  );
  expect(forms.size).toBe(2);
});
