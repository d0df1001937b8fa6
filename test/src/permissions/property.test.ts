// PERMISSION_SEED and PERMISSION_RUNS choose other policies, or more of them.
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { decide, grantText } from './model.ts';
import { CHECKED, randomChange, randomPolicy, TENANTS, USERS } from './random-sql.ts';
import { withPolicy } from './support.ts';

const seed = Number(process.env.PERMISSION_SEED ?? 1);
const numRuns = Number(process.env.PERMISSION_RUNS ?? 8);
const UNIQUE_OR_FOREIGN_KEY = /^2350[35]$/;

const step = fc.record({
  change: randomChange,
  order: fc.shuffledSubarray(USERS, { minLength: USERS.length - 1 }),
  user: fc.constantFrom(...USERS),
  permission: fc.constantFrom(...CHECKED),
  tenant: fc.constantFrom(...TENANTS),
});
const steps = fc.array(step, { minLength: 1, maxLength: 30, size: 'max' });

test.for([100_000, 3])(
  'with maxEntries %i, every answer after random SQL equals the uncached model',
  { timeout: 120_000 + numRuns * 10_000 },
  async (maxEntries) => {
    const { db, permissions, admin, sql, dump } = await withPolicy({}, { maxEntries });
    const reasons = new Set();
    let survivors = 0;
    let earlierPage;

    async function compareChecks(tables, user) {
      const { loads } = db.stats();
      for (const tenant of TENANTS) {
        const expected = CHECKED.filter((name) => decide(tables, user, name, tenant).allowed);
        const allowed = [];
        for (const name of CHECKED) if (await permissions.can(user, name, { tenant })) allowed.push(name);
        expect(allowed, `can(${user}) in ${tenant}`).toEqual(expected);
        const page = await permissions.for(user, { tenant });
        expect(CHECKED.filter(page.can), `for(${user}) in ${tenant}`).toEqual(expected);
      }
      if (db.stats().loads === loads) survivors++;
    }

    async function compareOne(tables, { user, permission, tenant }) {
      const expected = decide(tables, user, permission, tenant);
      const { grants, ...decision } = await permissions.explain(user, permission, { tenant });
      const texts = grants.map((grant) =>
        grantText(grant, grant.path[0], grant.path.at(-1), grant.path.length),
      );
      expect({ ...decision, grants: texts.toSorted() }).toEqual(expected);
      expect(await db.transaction(() => permissions.can(user, permission, { tenant }))).toBe(
        expected.allowed,
      );
      expect((await admin.whoCan(permission, { tenant })).toSorted()).toEqual(
        USERS.filter((id) => decide(tables, id, permission, tenant).allowed).toSorted(),
      );
      reasons.add(expected.reason);

      if (earlierPage) expect(CHECKED.filter(earlierPage.page.can)).toEqual(earlierPage.allowed);
      const page = await permissions.for(user, { tenant });
      earlierPage = { page, allowed: CHECKED.filter((name) => decide(tables, user, name, tenant).allowed) };
    }

    const property = fc.asyncProperty(randomPolicy, steps, async (policy, planned) => {
      await sql(policy);
      for (const next of planned) {
        // Loads that race with the change must not leave its past in the cache.
        const racing = Promise.all(next.order.slice(0, 2).map((user) => permissions.can(user, 'a')));
        await sql(next.change).catch((error) =>
          UNIQUE_OR_FOREIGN_KEY.test(error.code) ? sql('rollback') : Promise.reject(error),
        );
        await Promise.all([racing, db.sync()]);
        const tables = await dump();
        for (const user of next.order) await compareChecks(tables, user);
        await compareOne(tables, next);
      }
    });
    await fc.assert(property, { seed, numRuns, unbiased: true });

    const { hits, loads, entries } = db.stats();
    expect(hits).toBeGreaterThan(10 * loads);
    expect(survivors, 'entries that outlived a change and were still right').toBeGreaterThan(numRuns);
    expect(entries).toBeLessThanOrEqual(maxEntries);
    expect([...reasons].toSorted()).toEqual([
      'allowed',
      'denied',
      'disabled-user',
      'no-grant',
      'unknown-user',
    ]);
  },
);
