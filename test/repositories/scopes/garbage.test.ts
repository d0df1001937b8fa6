import { setImmediate as nextTurn } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { Author, startBlog } from './blog.ts';

/** A pooled connection, and its idle timer, keep the async context in which they were made. */
const ormOptions = { pool: { max: 2 }, debug: false };
const HELD_BY_THE_POOL = 8;

async function survivors(references) {
  await nextTurn();
  globalThis.gc();
  return references.filter((reference) => reference.deref()).length;
}

test('thousands of finished scopes that filled the cache are collected', async () => {
  const { db, authors } = await startBlog({ ormOptions });
  const double = db.query({
    name: 'double',
    load: (id, { dependsOn }) => (dependsOn(Author, { id }), id * 2),
  });
  const mirror = db.mirror(Author);
  const references = [];
  const request = (id) =>
    db[id % 100 === 0 ? 'transaction' : 'scope'](async ({ em }) => {
      references.push(new WeakRef(em));
      await Promise.all([authors.findOne(id), double.get(id), mirror.read(() => {})]);
    });
  for (let first = 0; first < 2000; first += 100) {
    await Promise.all(Array.from({ length: 100 }, (_, offset) => request(first + offset)));
  }
  expect(db.stats().entries).toBeGreaterThan(3900);
  await expect.poll(() => survivors(references)).toBeLessThanOrEqual(HELD_BY_THE_POOL);
});

test.each([
  ['anywhere', (_, start) => start()],
  ['in em.transactional()', (orm, start) => orm.em.fork().transactional(() => void start())],
])('a job begun %s, whose scope schedules its next run, keeps no earlier run', async (_, begin) => {
  const { db, orm } = await startBlog({ ormOptions });
  const references = [];
  const alive = await new Promise((resolve) => {
    const run = () =>
      db.scope(async ({ em }) => {
        if (references.push(new WeakRef(em)) < 200) setImmediate(run);
        else resolve(await survivors(references));
      });
    begin(orm, run);
  });
  expect(alive).toBeLessThanOrEqual(HELD_BY_THE_POOL);
});
