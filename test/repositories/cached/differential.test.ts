import { inspect } from 'node:util';
import { InvalidFieldNameException } from '@mikro-orm/core';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { openBookshop, STOCK } from './bookshop.ts';
import { describeManaged, describePlain } from './describe-result.ts';
import { reads, writes } from './random-work.ts';

// For a longer search: DIFFERENTIAL_SEEDS=100 npx vitest run differential
const SEEDS = Number(process.env.DIFFERENTIAL_SEEDS ?? 2);
const READS = 30;
const WRITES = 12;

/** MikroORM refuses some of the random calls, and so must the cache, in the same words. */
const outcomeOf = (read, describe) =>
  read.then(describe, (error) => ({ failed: `${error.name}: ${error.message}` }));

test.each(Array.from({ length: SEEDS }, (_, at) => at + 1))(
  'random reads between random writes equal the uncached ORM (seed %i)',
  async (seed) => {
    const { db, orm, write } = await openBookshop();
    const calls = [];
    for (const call of fc.sample(reads, { seed, numRuns: READS, unbiased: true })) {
      const { entity, method, where, options } = call;
      // For a few calls MikroORM names a column that does not exist, which would count as SQL that cannot be tracked.
      const outcome = await orm.em
        .fork()
        [method](entity, ...structuredClone([where, options]))
        .catch((error) => error);
      if (!(outcome instanceof InvalidFieldNameException)) calls.push(call);
    }
    let answered = 0;

    async function compare({ entity, method, where, options }, after) {
      // MikroORM changes the arguments that it is given.
      const args = () => structuredClone([where, options]);
      const label = `${entity.name}.${method}(${inspect([where, options], { depth: null })}) after ${after}`;
      const uncached = orm.em.fork()[method](entity, ...args());
      const expected = await outcomeOf(uncached, describeManaged);
      const repository = db.repository(entity);
      const managed = db.scope(() => outcomeOf(repository[method](...args()), describeManaged), {
        onUnsaved: 'discard',
      });
      expect(await managed, label).toEqual(expected);
      if (!expected?.failed) answered++;

      if (method === 'count' || options?.fields) return;
      const plain = await outcomeOf(repository.plain[method](...args()), (value) => value);
      expect(plain, `plain ${label}`).toEqual(
        await outcomeOf(uncached, (found) => describePlain(found, options?.populate)),
      );
    }

    for (const statement of [STOCK, ...fc.sample(writes, { seed, numRuns: WRITES, unbiased: true })]) {
      await write(statement).catch((error) => {
        // A random write may break a constraint.
        if (!error.code?.startsWith('23')) throw error;
      });
      await Promise.all(calls.map((call) => compare(call, statement)));
    }

    const { hits, misses, bypasses } = db.stats();
    expect(answered).toBeGreaterThan(0.7 * READS * WRITES);
    expect(bypasses).toEqual({});
    // If no entry outlived a write, only the plain read that follows each managed one would hit: half at most.
    expect(hits / (hits + misses)).toBeGreaterThan(0.6);
    if (process.env.DIFFERENTIAL_SEEDS) console.log({ seed, answered, hits, misses });
  },
);
