import { writeFileSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { PostgresServer } from '../../../scripts/postgres-server.ts';
import { changeUrl, createDatabase, uniqueName } from '../../support/database.ts';
import { NEVER_MS, outlast, withFaultyService } from '../../support/faulty-service.ts';
import { REVOKE_ADA, startPermissionService } from '../../support/service.ts';

// With no heartbeat, only a notification can bring a change.
const DOORBELL_ONLY = { maxStalenessMs: NEVER_MS };
const LISTENERS =
  "from pg_stat_activity where datname = current_database() and application_name = 'leasehold:listen'";
const stateOf = async (db) => (await db.health()).listener;

test('a notification evicts', async () => {
  const { sql, adaMayEdit } = await withFaultyService(DOORBELL_ONLY);
  await sql(REVOKE_ADA);
  await expect.poll(adaMayEdit).toBe(false);
});

test("it outlasts pg-listen's three seconds, and catches up on what it missed", async () => {
  const { proxy, sql, adaMayEdit, warnings } = await withFaultyService({
    ...DOORBELL_ONLY,
    pollIntervalMs: NEVER_MS,
  });
  proxy.fail('cut', ['listen']);
  await sql(REVOKE_ADA);
  await outlast(3500);
  expect(await adaMayEdit()).toBe(true);
  proxy.heal();
  await expect.poll(adaMayEdit).toBe(false);
  expect(warnings.filter((line) => line.includes('LISTENER_LOST'))).toHaveLength(1);
});

test('a silent socket is found and replaced', async () => {
  const { proxy, sql, adaMayEdit } = await withFaultyService({ ...DOORBELL_ONLY, timeoutMs: 2000 });
  proxy.fail('black-hole', ['listen']);
  proxy.heal();
  await sql(REVOKE_ADA);
  await expect.poll(() => adaMayEdit().catch(() => 'timed out')).toBe(false);
});

test('a terminated backend is replaced by exactly one', async () => {
  const { db, sql } = await withFaultyService(DOORBELL_ONLY);
  for (let round = 0; round < 3; round++) {
    await expect.poll(() => stateOf(db)).toBe('listening');
    const [{ pid }] = await sql(`select pid, pg_terminate_backend(pid) ${LISTENERS}`);
    await expect.poll(() => sql(`select pid = ${pid} as old ${LISTENERS}`)).toEqual([{ old: false }]);
  }
});

test('idle_session_timeout ends the listener, and another takes over', async () => {
  const { db, name, sql, adaMayEdit } = await withFaultyService(DOORBELL_ONLY);
  await sql(`alter database ${name} set idle_session_timeout = '300ms'`);
  const seen = new Set(
    (await sql(`select pid, pg_terminate_backend(pid) ${LISTENERS}`)).map(({ pid }) => pid),
  );
  const countListeners = async () =>
    (await sql(`select pid ${LISTENERS}`)).reduce((pids, { pid }) => pids.add(pid), seen).size;
  await expect.poll(countListeners).toBeGreaterThanOrEqual(3);
  await sql(REVOKE_ADA);
  await expect.poll(adaMayEdit).toBe(false);
  expect(db.stats().resets).toBe(0);
});

test("a stranger's payloads neither break the listener nor evict anything", async () => {
  const { db, sql, adaMayEdit } = await withFaultyService(DOORBELL_ONLY);
  await expect.poll(() => stateOf(db)).toBe('listening');
  const [listener, before] = [await sql(`select pid ${LISTENERS}`), db.stats()];
  await sql("select pg_notify('leasehold', p) from unnest(array['{not json', 'null', repeat('x', 7999)]) p");
  await expect.poll(() => db.stats().catchUps).toBeGreaterThan(before.catchUps);
  expect(await adaMayEdit()).toBe(true);
  expect(db.stats().loads).toBe(before.loads);
  expect(await sql(`select pid ${LISTENERS}`)).toEqual(listener);
});

test('a listener that is connected but hears nothing is reported', async () => {
  const [{ url }, elsewhere] = [await createDatabase(), await createDatabase()];
  const { warnings } = await startPermissionService(url, { listenUrl: elsewhere.url });
  expect(warnings.join()).toMatch(/LISTENER_DEAF.*listenUrl/);
});

test('a refused listener does not stop the start, shows no password, and recovers', async () => {
  const { url, sql } = await createDatabase();
  const username = uniqueName('listener');
  const listenUrl = changeUrl(url, { username, password: 'hunter2-secret' });
  const { db, warnings } = await startPermissionService(url, { listenUrl });
  expect(warnings.join()).toContain('LISTENER_LOST');
  expect(JSON.stringify([warnings, await db.health()])).not.toContain('hunter2');

  await sql(`create role ${username} login password 'hunter2-secret'`);
  await expect.poll(() => stateOf(db)).toBe('listening');
});

test('a server that connects but refuses LISTEN never counts as listening', async () => {
  const standby = await PostgresServer.create();
  onTestFinished(() => standby.destroy());
  await standby.stop();
  writeFileSync(`${standby.dataFolder}/standby.signal`, '');
  await standby.start();
  const { db, warnings } = await startPermissionService((await createDatabase()).url, {
    listenUrl: standby.url(),
  });
  expect(warnings.join()).toMatch(/LISTENER_LOST.*cannot execute LISTEN during recovery/);
  expect(await stateOf(db)).toBe('connecting');
});
