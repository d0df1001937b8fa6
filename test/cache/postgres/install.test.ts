import { expect, test } from 'vitest';
import { FORMAT } from '../../../cache/postgres/schema/constants.ts';
import { SCHEMA_SQL } from '../../../cache/postgres/schema/index.ts';
import { connect, createDatabase } from '../../support/database.ts';
import { startPermissionService } from '../../support/service.ts';
import { BY_ID, ITEMS, startEngine, table, withTables } from './engine-on-tables.ts';

const NEWER = `create or replace function leasehold.format() returns int language sql stable return ${FORMAT + 1}`;

async function withItems() {
  const database = await createDatabase();
  await database.sql(ITEMS);
  return database;
}

test('ten processes can install at once, and each trigger is made once', async () => {
  const { url, sql } = await createDatabase();
  await Promise.all(Array.from({ length: 10 }, () => startPermissionService(url, { timeoutMs: 60_000 })));
  const [counts] =
    await sql(`select count(*)::int as triggers, count(distinct xmin::text)::int as transactions
    from pg_trigger where tgname like 'leasehold%'`);
  expect(counts).toEqual({ triggers: 7 * 5, transactions: 7 });
});

test('a start that finds everything in place takes no lock on the table, and evicts nothing elsewhere', async () => {
  const { url, evictedBy } = await withTables();
  await (await connect(url)).sql('begin; lock items in access exclusive mode');
  expect(await evictedBy('items', BY_ID, () => startEngine(url, [table('items')]))).toEqual([]);
});

test('an install gives up on a locked table, and leaves nothing half done', async () => {
  const { url, sql } = await withItems();
  const holder = await connect(url);
  await holder.sql('begin; delete from items');
  await expect(startEngine(url, [table('items')], { timeoutMs: 2000 })).rejects.toMatchObject({
    code: 'INSTALL_FAILED',
    message: expect.stringContaining('A long transaction holds the table'),
  });
  expect(await sql("select from pg_trigger where tgname like 'leasehold%'")).toEqual([]);
});

test("two services with different keys do not undo each other's keys or doorbell", async () => {
  const { url, sql, evictedBySql } = await withTables();
  const second = await startEngine(url, [table('items', [['note']], false)]);
  expect(await evictedBySql("update items set note = 'b' where id = 2")).toEqual(['two', 'table']);
  const byNote = { a: { note: ['a'] }, b: { note: ['b'] } };
  expect(await second.evictedBy('items', byNote, () => sql('delete from items where id = 1'))).toEqual(['a']);
  expect(second.engine.tables.get('public.items').shape.notifies).toBe(true);
});

test('a start repairs triggers', async () => {
  const { url, sql, isCacheable } = await withTables();
  await sql('alter table items disable trigger all');
  expect(await isCacheable('items')).toBe(false);
  await startEngine(url, [table('items')]);
  expect(await isCacheable('items')).toBe(true);
});

test("'verify' runs no DDL and names what is missing, with SQL that supplies it", async () => {
  const { url, sql } = await withItems();
  const verify = () => startEngine(url, [table('items')], { install: 'verify' });
  await expect(verify()).rejects.toMatchObject({
    code: 'NOT_INSTALLED',
    message: expect.stringContaining('the schema leasehold'),
  });
  expect(await sql("select from pg_namespace where nspname = 'leasehold'")).toEqual([]);

  await sql(SCHEMA_SQL);
  await sql(SCHEMA_SQL);
  const { message } = await verify().catch((error) => error);
  expect(message).toContain('the triggers on public.items');
  await sql(/select .*;/.exec(message)[0]);
  expect(await (await verify()).isCacheable('items')).toBe(true);
});

test('a newer format is refused by a start, by the SQL and by a running process', async () => {
  const { url, sql, engine } = await withTables();
  await sql(NEWER);
  await expect(startEngine(url, [])).rejects.toMatchObject({ code: 'NEWER_FORMAT' });
  await expect(sql(SCHEMA_SQL)).rejects.toThrow('Upgrade leasehold');
  await expect(engine.sync()).rejects.toMatchObject({ code: 'NEWER_FORMAT' });
});

test.each([
  [table('nowhere'), 'does not exist'],
  [table('seen'), 'is a view'],
  [table('items', [['typo']]), 'no column "typo"'],
])('what cannot be watched is refused with the reason: %j', async (request, reason) => {
  const { url, sql } = await withItems();
  await sql('create view seen as table items');
  await expect(startEngine(url, [request])).rejects.toMatchObject({
    code: 'CANNOT_WATCH',
    message: expect.stringContaining(reason),
  });
});

test('a name full of SQL stays a name', async () => {
  const name = `it's "x"; drop table items; --%s$$`;
  const quoted = `"${name.replaceAll('"', '""')}"`;
  const { evictedBySql } = await withTables(`create table ${quoted} (id int, ${quoted} int)`, [
    table(name, [['id'], [name]]),
  ]);
  expect(await evictedBySql(`insert into ${quoted} values (1, 1)`, quoted)).toEqual(['one', 'table']);
});
