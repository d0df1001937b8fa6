import { expect, test } from 'vitest';
import { connect, uniqueName } from '../../support/database.ts';
import { BY_ID, startEngine, table, withTables } from '../postgres/engine-on-tables.ts';

const touch = (id) => `update items set note = note where id = ${id}`;

/** There is no heartbeat, so what the engine learns unasked came by a ring or a poll. */
async function withBell() {
  const world = await withTables();
  const listener = await connect(world.url);
  let rings = 0;
  listener.client.on('notification', () => rings++);
  await listener.sql('listen leasehold');
  async function ringsOf(write) {
    const before = rings;
    await write();
    // A session gets its notifications before it reports that it is idle again.
    await listener.sql('select');
    await listener.sql('select');
    return rings - before;
  }
  async function isSeenUnasked(write) {
    await world.evictedBy('items', { two: BY_ID.two }, () => {});
    expect(world.engine.stats().entries).toBe(1);
    await write();
    await expect.poll(() => world.engine.stats().entries).toBe(0);
  }
  return { ...world, other: await connect(world.url), ringsOf, isSeenUnasked };
}

/** In one statement, so that the commits follow each other closely. */
const commits = (count, last = '') =>
  `do $$ begin for n in 1..${count} loop ${touch(1)}; commit; end loop; ${last} end $$`;

test('commits in a row ring at most once in 20 ms, and the last is seen all the same', async () => {
  const { sql, ringsOf, isSeenUnasked } = await withBell();
  await isSeenUnasked(async () => {
    const startedAt = performance.now();
    const rings = await ringsOf(() => sql(commits(500, `${touch(2)};`)));
    expect(rings).toBeGreaterThan(0);
    expect(rings).toBeLessThanOrEqual((performance.now() - startedAt) / 19 + 1);
  });
});

test.each([
  ['rolls back', `begin; ${touch(1)}; rollback`],
  ['stays open', `begin; ${touch(1)}`],
  ['undoes its savepoint and commits', `begin; savepoint s; ${touch(1)}; rollback to s; commit`],
])('a commit rings when the writer before it %s', async (_, first) => {
  const { sql, other, ringsOf, isSeenUnasked } = await withBell();
  // With its plans cached, each writer is quick enough to come within 20 ms of the other.
  for (const writer of [sql, other.sql]) await writer(`begin; ${touch(1)}; rollback`);
  await isSeenUnasked(async () => {
    expect(await ringsOf(() => other.sql(first).then(() => sql(touch(2))))).toBe(1);
  });
});

test('a writer that kept quiet is seen when it commits long after the bell fell still', async () => {
  const { sql, other, engine, isSeenUnasked } = await withBell();
  await isSeenUnasked(async () => {
    await sql(`begin; ${touch(1)}; commit; begin; ${touch(1)}; commit; begin; ${touch(2)}`);
    const { catchUps } = engine.stats();
    await expect.poll(() => engine.stats().catchUps).toBeGreaterThan(catchUps + 4);
    expect(
      await other.sql(
        "select leasehold.catch_up(null, null, null, null, null, null) #>> '{bell,isBusy}' as busy",
      ),
    ).toEqual([{ busy: 'false' }]);
    await sql('commit');
  });
});

test.each([
  ['restarted', 'alter sequence leasehold.bell restart'],
  ['set to an id of the future', "select setval('leasehold.bell', 2000000000)"],
  ['set to an id before the first', "select setval('leasehold.bell', 4000000000)"],
  ['narrowed', 'alter sequence leasehold.bell restart maxvalue 10'],
  ['dropped', 'drop sequence leasehold.bell'],
])('with the bell %s, a write succeeds, rings and is seen', async (_, damage) => {
  const { sql, ringsOf, isSeenUnasked } = await withBell();
  await sql(damage);
  await isSeenUnasked(async () => expect(await ringsOf(() => sql(touch(2)))).toBe(1));
});

test("ringing leaves the writer's lastval() alone", async () => {
  const { sql } = await withBell();
  const read = await sql(
    `create sequence own start 7; select nextval('own'); ${touch(1)}; select lastval()::int`,
  );
  expect(read).toEqual([{ lastval: 7 }]);
});

test('a process needs no right on the bell to see the end of a burst', async () => {
  const { url, sql } = await withBell();
  const role = uniqueName('reader');
  await sql(`create role ${role}; grant usage on schema leasehold to ${role}; grant select on items to ${role};
    revoke all on sequence leasehold.bell from public; revoke execute on function pg_sequence_last_value from public`);
  const { engine, evictedBy } = await startEngine(`${url}?options=-c%20role%3D${role}`, [table('items')]);
  await evictedBy('items', { two: BY_ID.two }, () => {});
  await sql(commits(5, `${touch(2)};`));
  await expect.poll(() => engine.stats().entries).toBe(0);
});

test('the listener sleeps through a run of commits, misses none of them, and hears again afterwards', async () => {
  const { sql, other, isSeenUnasked } = await withBell();
  const lastOfListener = async () =>
    (
      await other.sql(`select query from pg_stat_activity
        where datname = current_database() and application_name ~ 'listen$' and state = 'idle'`)
    )[0]?.query;
  await isSeenUnasked(async () => {
    while (!/^unlisten "?leasehold"?$/i.test(await lastOfListener())) await sql(commits(50));
    await sql(touch(2));
  });
  await expect.poll(lastOfListener).not.toMatch(/^unlisten "?leasehold"?$/i);
  await isSeenUnasked(() => sql(touch(2)));
});
