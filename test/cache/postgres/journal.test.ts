import { expect, onTestFinished, test, vi } from 'vitest';
import { maintain } from '../../../cache/freshness/maintenance.ts';
import { prune } from '../../../cache/postgres/journal.ts';
import { MAX_CATCH_UP_TAGS } from '../../../cache/postgres/schema/constants.ts';
import { Reporter } from '../../../cache/reporter.ts';
import { PostgresServer } from '../../../scripts/postgres-server.ts';
import { changeUrl, connect, createDatabase } from '../../support/database.ts';
import { NEVER_MS } from '../../support/faulty-service.ts';
import { BY_ID, EVERYTHING, ITEMS, startEngine, table, withTables } from './engine-on-tables.ts';

const QUIET = [table('items', [['id']], false)];

/** Other tests' open transactions would hold back the horizon on the shared server. */
async function onOwnServer(options, settings) {
  const server = await PostgresServer.create({ settings });
  onTestFinished(() => server.destroy());
  const { sql } = await connect(server.url());
  await sql(ITEMS);
  return {
    server,
    url: server.url(),
    sql,
    ...(await startEngine(server.url(), QUIET, { pollIntervalMs: NEVER_MS, ...options })),
  };
}

const pruneAll = async (sql) => {
  for (let pass = 0; pass < 2; pass++) await sql("select leasehold.prune('0')");
};

test('a transaction that commits after a later one is not missed', async () => {
  const { url, evictedBy, evictedBySql } = await withTables();
  const slow = await connect(url);
  await slow.sql('begin; delete from items where id = 1');
  expect(await evictedBySql('delete from items where id = 2')).toEqual(['two', 'table']);
  expect(await evictedBy('items', BY_ID, () => slow.sql('commit'))).toEqual(['one', 'table']);
  expect(await evictedBySql('select')).toEqual([]);
});

test('a flood of tags costs the flooded table its entries, and a quiet table nothing', async () => {
  const { evictedBySql } = await withTables(`${ITEMS}; create table busy (id int)`, [
    table('items'),
    table('busy'),
  ]);
  const flood = `do $$ begin for n in 1..15 loop insert into busy select generate_series(n * 1000, n * 1000 + 399); end loop; end $$;
    update items set note = 'x' where id = 1`;
  expect(await evictedBySql(flood, 'busy')).toEqual(EVERYTHING);
  expect(await evictedBySql(flood, 'items')).toEqual(['one', 'table']);
});

test('a catch-up that is very far behind calls the written tables changed, and no others', async () => {
  const { evictedBySql } = await withTables(`${ITEMS}; create table busy (id int)`, [
    table('items'),
    table('busy'),
  ]);
  const flood = `insert into leasehold.journal select 1, n, pg_current_xact_id() from generate_series(1, 100001) n;
    insert into busy values (9)`;
  expect(await evictedBySql(flood, 'busy')).toEqual(EVERYTHING);
  expect(await evictedBySql(flood, 'items')).toEqual([]);
});

test('a large open transaction leaves a bounded journal, which no catch-up reads until it ends', async () => {
  const { url, sql, evictedBy } = await withTables();
  const importer = await connect(url);
  const [{ before }] = await sql('select pg_current_snapshot()::text as before');
  const [{ rows }] = await importer.sql(`begin;
    do $$ begin for n in 1..100 loop insert into items select generate_series(n * 250, n * 250 + 249); end loop; end $$;
    select count(*)::int as rows from leasehold.journal`);
  expect(rows).toBeLessThan(MAX_CATCH_UP_TAGS + 100);

  const [{ during }] = await sql('select pg_current_snapshot()::text as during, pg_current_xact_id()');
  const [{ later }] = await sql('select pg_current_snapshot()::text as later, pg_current_xact_id()');
  const catchUps = [before, during, later].map(
    (since) => `leasehold.catch_up('${since}', null, null, null, null, null)`,
  );
  const read = "select pg_stat_get_xact_tuples_returned('leasehold.journal_xid'::regclass)::int as entries";
  expect(await (await connect(url)).sql(`select ${catchUps.join()}; ${read}`)).toEqual([{ entries: 0 }]);
  expect(await evictedBy('items', BY_ID, () => importer.sql('commit'))).toEqual(EVERYTHING);
});

test('a role that is read-only by default begins an epoch and prunes', async () => {
  const { name, url, sql } = await withTables();
  await sql(`alter database ${name} set default_transaction_read_only = on; truncate leasehold.journal`);
  const { engine, isCacheable } = await startEngine(url, [table('items')]);
  expect(await isCacheable('items')).toBe(true);
  expect(await prune(engine.query, 1000, 10)).toBe(0);
});

test.each([
  ['LATIN1', "'caf\u00e9'"],
  ['SQL_ASCII', String.raw`E'caf\xe9'`],
  ['WIN1252', String.raw`E'\x81'`],
])('in a %s database, a key beyond ASCII evicts its table and stops no catch-up', async (encoding, value) => {
  const { sql: onServer, name, url: otherUrl } = await createDatabase();
  await onServer(
    `create database ${name}_e encoding '${encoding}' locale 'C' template template0 strategy file_copy`,
  );
  const url = changeUrl(otherUrl, { pathname: `${name}_e` });
  const { sql } = await connect(url);
  await sql(ITEMS);
  const { evictedBy } = await startEngine(url, [table('items', [['id'], ['note']])]);
  const setNote = (note) =>
    evictedBy('items', BY_ID, () => sql(`update items set note = ${note} where id = 1`));
  expect(await setNote("'plain'")).toEqual(['one', 'table']);
  expect(await setNote(value)).toEqual(EVERYTHING);
});

test('a catch-up takes no transaction id, and no lock that a migration could block', async () => {
  const { url, engine, sql } = await onOwnServer();
  await (await connect(url)).sql('begin; lock items in access exclusive mode');
  const nextId = async () => BigInt((await sql('select pg_current_xact_id() as id'))[0].id);
  const before = await nextId();
  await engine.sync();
  expect(await nextId()).toBe(before + 1n);
});

test('a process that is behind the pruning horizon empties its cache, and one that kept up does not', async () => {
  const { engine, evictedBy, sql, warnings } = await onOwnServer();
  const unseenThenPruned = () => sql('delete from items where id = 1').then(() => pruneAll(sql));
  expect(await evictedBy('items', BY_ID, unseenThenPruned)).toEqual(EVERYTHING);
  expect(await sql('table leasehold.journal')).toEqual([]);
  expect(warnings.join()).toMatch(/CACHE_RESET.*retention/);

  const seenThenPruned = async () => {
    await sql("select leasehold.prune('0')");
    await engine.sync();
    await sql("select leasehold.prune('0')");
  };
  expect(await evictedBy('items', BY_ID, seenThenPruned)).toEqual([]);
});

test("pruning spares a long transaction's rows", async () => {
  const { url, evictedBy, sql } = await onOwnServer();
  const slow = await connect(url);
  await slow.sql('begin; delete from items where id = 1');
  await pruneAll(sql);
  const commitAndPrune = () => slow.sql('commit').then(() => sql("select leasehold.prune('0')"));
  expect(await evictedBy('items', BY_ID, commitAndPrune)).toEqual(['one', 'table']);
});

test('a prepared transaction whose journal rows a crash took is still seen to commit', async () => {
  const { server, url, engine, evictedBy, sql } = await onOwnServer({}, { max_prepared_transactions: 1 });
  await sql("begin; delete from items where id = 1; prepare transaction 'survivor'");
  await server.stop('crash');
  await server.start();
  await expect.poll(() => engine.sync().then(() => engine.stats().resets)).toBe(1);
  const afterCrash = await connect(url);
  expect(await evictedBy('items', BY_ID, () => afterCrash.sql("commit prepared 'survivor'"))).toEqual(
    EVERYTHING,
  );
  expect(await evictedBy('items', BY_ID, () => {})).toEqual([]);
});

test('a scheduled prune works after a restart that no process has seen', async () => {
  const { server, url, engine, sql } = await onOwnServer();
  await sql('delete from items');
  await engine.close();
  await server.stop();
  await server.start();
  const scheduler = await connect(url);
  expect(await scheduler.sql('table leasehold.journal')).toHaveLength(3);
  await pruneAll(scheduler.sql);
  expect(await scheduler.sql('table leasehold.journal')).toEqual([]);
});

test('a running process prunes', async () => {
  const { sql } = await onOwnServer({ journalRetentionMs: 100 });
  const [{ rows }] = await sql('delete from items; select count(*)::int as rows from leasehold.journal');
  expect(rows).toBe(3);
  await expect.poll(() => sql('table leasehold.journal')).toEqual([]);
});

test('a clone has an epoch of its own, and rows from the future evict nothing and are pruned', async () => {
  const original = await withTables();
  const { epoch } = original.engine.feed.position;
  await original.sql("insert into leasehold.journal values ('items'::regclass, '*', '99999999999')");
  await Promise.all([original.engine.close(), original.client.end()]);
  const { sql, name } = await createDatabase();
  await sql(`create database ${name}_clone template ${original.name}`);

  const clone = await startEngine(changeUrl(original.url, { pathname: `${name}_clone` }), [table('items')]);
  expect(clone.engine.feed.position.epoch).not.toBe(epoch);
  expect(await clone.evictedBy('items', BY_ID, () => {})).toEqual([]);
  expect(await clone.engine.query('select leasehold.prune()')).toEqual([{ prune: '1' }]);
});

test('a NOTIFY queue that is filling is reported', async (context) => {
  const { sql: probe } = await createDatabase();
  const canShrinkQueue =
    (await probe("select from pg_settings where name = 'max_notify_queue_pages'")).length > 0;
  // Before PostgreSQL 17 the queue is always 8 GB, and a hundredth of it takes 80 MB.
  const { url, sql, engine } = await onOwnServer({}, canShrinkQueue ? { max_notify_queue_pages: 1000 } : {});
  const stuck = await connect(url);
  await stuck.sql('listen other');
  await stuck.sql('begin');
  await sql(
    `select pg_notify('unheard', n || repeat('x', 7000)) from generate_series(1, ${canShrinkQueue ? 100 : 12_000}) n`,
  );

  const warn = vi.fn();
  const stop = new AbortController();
  context.onTestFinished(() => stop.abort());
  void maintain(engine.query, 100, new Reporter('test', { warn }), stop.signal);
  await expect.poll(() => warn.mock.calls.join()).toContain('NOTIFY_QUEUE_FILLING');
});
