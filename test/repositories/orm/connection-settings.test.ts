import { expect, test } from 'vitest';
import { changeUrl, createDatabase } from '../../support/database.ts';
import { startService } from '../../support/service.ts';
import { Author, entities, openBookshop } from '../cached/bookshop.ts';

test("Leasehold's connections use the ORM's password callback", async () => {
  const { url, sql } = await openBookshop();
  let calls = 0;
  const password = async () => (calls++, decodeURIComponent(new URL(url).password));
  const { db } = await startService(changeUrl(url, { password: '' }), { entities, ormOptions: { password } });
  expect(await db.health()).toMatchObject({ ready: true, listener: 'listening' });
  // The ORM's own, the catch-up's and the listener's at least.
  expect(calls).toBeGreaterThanOrEqual(3);

  await db.repository(Author).findOne(1);
  await sql(`update author set name = 'newer'`);
  expect((await db.repository(Author).findOne(1, { consistency: 'strict' })).name).toBe('newer');
});

test("onCreateConnection prepares Leasehold's connections as it does the ORM's", async () => {
  const { url, sql } = await createDatabase();
  const prepared = new Set();
  const onCreateConnection = async (connection) => {
    const { rows } = await connection.executeQuery({
      sql: 'select pg_backend_pid() + $1 as pid',
      parameters: [0],
    });
    prepared.add(Number(rows[0].pid));
  };
  await startService(url, { ormOptions: { onCreateConnection } });
  const [{ pid }] = await sql(
    `select pid from pg_stat_activity where datname = current_database() and application_name = 'leasehold:catch-up'`,
  );
  expect(prepared).toContain(pid);
});

test('with onReserveConnection nothing is cached, as it can give each caller other settings', async () => {
  let reserved = 0;
  const { db } = await openBookshop({ ormOptions: { onReserveConnection: async () => void reserved++ } });
  reserved = 0;
  for (const form of [db.repository(Author), db.repository(Author).plain]) {
    expect([(await form.findOne(1)).name, (await form.findOne(1)).name]).toEqual(['name1', 'name1']);
  }
  expect(reserved).toBe(4);
  expect(db.stats().bypasses).toEqual({ 'session-context': 4 });
});
