import pg from 'pg';
import { expect, onTestFinished, test, vi } from 'vitest';
import { ChangeFeed } from '../../../cache/freshness/change-feed.ts';
import { coreOf } from '../../../repositories/core-access.ts';
import { createDatabase, uniqueName } from '../../support/database.ts';
import { BADGES, missedWrites, startBadgeService } from './indirect-writes.ts';

async function withBadges(options = {}) {
  const database = await createDatabase();
  await database.sql(BADGES);
  return { ...database, ...(await startBadgeService(database.url, options)) };
}

test('a commit that wrote no watched table needs no catch-up, before or after one that did', async () => {
  const { senders, catchUpsOf } = await withBadges({ ormOptions: { pool: { max: 1 } } });
  for (const send of Object.values(senders)) {
    expect(await catchUpsOf(() => send("insert into log (note) values ('a; b') -- c"))).toBe(0);
    expect(await catchUpsOf(() => send("update badge set label = 'x' where id = 1"))).toBe(1);
    expect(await catchUpsOf(() => send('insert into at_commit values (1)'))).toBe(1);
    expect(await catchUpsOf(() => send('delete from log'))).toBe(0);
  }
});

test('P2 holds for a write that reaches a watched table by another', async () => {
  expect(await missedWrites(await withBadges())).toEqual([]);
});

test('and it is the answer to the commit that makes it hold', async () => {
  const hasApplied = vi.spyOn(ChangeFeed.prototype, 'hasApplied').mockReturnValue(true);
  onTestFinished(() => hasApplied.mockRestore());
  expect(await missedWrites(await withBadges())).toHaveLength(20);
});

test.each([
  ['DDL', "alter table badge alter label type text using 'new'"],
  ['DDL in a function', 'select relabel_all()'],
  ['DDL behind a write', "delete from log; alter table badge alter label type text using 'new'"],
])('P2 holds for %s, which fires no trigger', async (_, text) => {
  const { sql, senders, labelOf } = await withBadges();
  await sql(`drop view badge_view; create function relabel_all() returns void language sql
    as $$ alter table badge alter label type text using 'new' $$`);
  expect(await labelOf(1)).toBe('old');
  await senders['in em.transactional'](text);
  expect(await labelOf(1)).toBe('new');
});

test('P2 holds for a table whose triggers somebody has just disabled', async () => {
  const { sql, senders, labelOf } = await withBadges();
  expect(await labelOf(1)).toBe('old');
  await sql('alter table badge disable trigger user');
  await senders.alone("update public.BADGE set label = 'new'");
  expect(await labelOf(1)).toBe('new');
});

test('an id that a failover gives out again does not pass for one that was applied', async () => {
  const { db } = await withBadges();
  const { feed } = coreOf(db).engine;
  const seconds = Date.now() / 1000;
  expect([feed.hasApplied(`3 ${seconds - 60}`), feed.hasApplied(`3 ${seconds + 60}`)]).toEqual([true, false]);
  expect(feed.hasApplied('something else')).toBe(false);
});

test('a write alone keeps its result, its errors and its connection', async () => {
  const { orm, sql } = await withBadges({ ormOptions: { pool: { max: 1 } } });
  const run = (text, method) => orm.em.fork().execute(text, [], method);
  expect(await run('insert into log (id) values (1), (2) returning id')).toEqual([{ id: 1 }, { id: 2 }]);
  expect(await run("update log set note = 'a';", 'run')).toMatchObject({ affectedRows: 2 });
  await expect(run('insert into log (id) values (1)')).rejects.toMatchObject({ code: '23505' });
  await expect(run('insert into log (id) values (1 / 0)')).rejects.toMatchObject({ code: '22012' });
  await run('insert into log (id) values (3)');
  expect(await sql('select id from log order by id')).toEqual([{ id: 1 }, { id: 2 }, { id: 3 }]);
});

test('a write inside a transaction that raw SQL began is not committed early', async () => {
  const { orm, sql } = await withBadges({ ormOptions: { pool: { max: 1 } } });
  for (const text of ['delete from log; begin', 'insert into log (id) values (1)', 'rollback'])
    await orm.em.fork().execute(text);
  expect(await sql('table log')).toEqual([]);
});

test.each(['', " /* a tracer's */"])(
  'a commit%s stands, and is followed, when the question after it fails',
  async (comment) => {
    const { query } = pg.Client.prototype;
    using _ = vi.spyOn(pg.Client.prototype, 'query').mockImplementation(function (text, ...rest) {
      return query.call(this, typeof text === 'string' ? text + comment : text, ...rest);
    });
    const { url, sql } = await createDatabase();
    const role = uniqueName('writer');
    await sql(`${BADGES}; create role ${role}; grant all on all tables in schema public to ${role}`);
    const service = await startBadgeService(url, { ormOptions: { pool: { max: 1 } } });
    await sql('revoke execute on function set_config from public');
    await service.orm.em.fork().execute(`set role ${role}`);
    expect(await service.orm.em.fork().execute('insert into log values (7) returning id')).toEqual([
      { id: 7 },
    ]);
    for (const send of Object.values(service.senders))
      expect(await service.catchUpsOf(() => send('update log set note = null'))).toBe(1);
    expect(await sql('select id from log')).toEqual([{ id: 7 }]);
  },
);

test('P2 holds when a trigger resets all settings after its write', async () => {
  const world = await withBadges();
  await world.sql(`create or replace function relabel() returns trigger language plpgsql
    as $$ begin update badge set label = 'new' where id = new.id; reset all; return null; end $$`);
  expect(await missedWrites(world)).toEqual([]);
});

test("a type parser's error is not taken for the question's", async () => {
  const parse = (text) => (text === '2' ? JSON.parse('}') : text);
  const { orm } = await withBadges({
    ormOptions: {
      driverOptions: {
        types: { getTypeParser: (oid) => (oid === 20 ? parse : pg.types.getTypeParser(oid)) },
      },
    },
  });
  const write = orm.em.fork().execute('insert into log (id) values (1), (2) returning id::int8');
  await expect(write).rejects.toThrow(/JSON/);
});

test.each([
  [
    'maps the rows',
    0,
    (send, text) => send(text).then((result) => ({ ...result, rows: result.rows.map((row) => row) })),
  ],
  ['adds comments', 0, (send, text) => send(`/* a */ ${text} /* b */`)],
  ['prepares every statement', 1, (send, text) => send({ text, queryMode: 'extended' })],
  ['sends later', 1, (send, text) => Promise.resolve(text).then(send)],
  ['sends another first', 1, (send, text) => (send("select 'commit'").catch(() => {}), send(text))],
])('a wrapper of pg that %s sees no question, and P2 holds', async (_, catchUps, wrapper) => {
  const { query } = pg.Client.prototype;
  const seen = [];
  using _spy = vi.spyOn(pg.Client.prototype, 'query').mockImplementation(function (text, ...rest) {
    seen.push(text);
    const isWrapped = /^(commit|delete from log)$/.test(text);
    return isWrapped ? wrapper((given) => query.call(this, given), text) : query.call(this, text, ...rest);
  });
  const world = await withBadges();
  seen.length = 0;
  for (const send of Object.values(world.senders))
    expect(await world.catchUpsOf(() => send('delete from log'))).toBe(catchUps);
  expect(seen.join()).not.toContain('last_write');
  expect(await missedWrites(world)).toEqual([]);
});

test('the question does not wait for others where transactions are deferrable by default', async () => {
  const { name, url, sql } = await createDatabase();
  await sql(BADGES);
  await (await startBadgeService(url)).db.close();
  for (const setting of ['isolation = serializable', 'read_only = on', 'deferrable = on'])
    await sql(`alter database ${name} set default_transaction_${setting}`);
  const { orm } = await startBadgeService(url);
  await sql('begin isolation level serializable; insert into log (id) values (1)');
  await orm.em.fork().transactional(async (em) => {
    await em.execute('set transaction read write');
    await em.execute('insert into log (id) values (2)');
  });
  expect(await sql('rollback; select id from log')).toEqual([{ id: 2 }]);
});

test.each([
  "insert into log (note) values ('a",
  'update log set note = "a',
  'update log set',
  'delete from log /* c',
])('the syntax error of %j is about that text alone', async (text) => {
  const { senders, sql } = await withBadges();
  const { message, position } = await sql(text).catch((error) => error);
  await expect(senders.alone(text)).rejects.toMatchObject({ message, position });
});

test.each(['commit and chain', 'commit; begin'])('P2 holds after %j through Kysely', async (commit) => {
  const { orm, labelOf } = await withBadges();
  expect(await labelOf(1)).toBe('old');
  const connection = orm.em.getConnection().getClient().connection();
  await connection.execute(async (kysely) => {
    for (const sql of ['begin', "update badge set label = 'new'", commit, 'rollback'])
      await kysely.executeQuery({ sql, parameters: [], query: { kind: 'RawNode' } });
  });
  expect(await labelOf(1)).toBe('new');
});

test('a syntax error that comes up while running fails the commit, and nothing is sent twice', async () => {
  const { orm, senders, sql } = await withBadges();
  await sql(`create sequence tries;
    create function check_type() returns trigger language plpgsql as $$
      declare parsed regtype; begin perform nextval('tries'); parsed := new.note::regtype; return null; end $$;
    create constraint trigger check_type after insert on log initially deferred
      for each row execute function check_type()`);
  const insert = "insert into log (note) values ('varchar(')";
  await expect(orm.em.fork().transactional((em) => em.execute(insert))).rejects.toMatchObject({
    code: '42601',
  });
  await expect(senders.alone(insert)).rejects.toMatchObject({ code: '42601' });
  expect(await orm.em.fork().execute('select last_value::int from tries')).toEqual([{ last_value: 2 }]);
});

test('a question that fails after its caller has timed out leaves no failed transaction in the pool', async () => {
  const { url, sql } = await createDatabase();
  const role = uniqueName('writer');
  await sql(`${BADGES}; create role ${role}; grant all on log to ${role}`);
  const ormOptions = { pool: { max: 1 }, driverOptions: { query_timeout: 1500 } };
  const { orm } = await startBadgeService(url, { ormOptions });
  await sql('revoke execute on function set_config from public');
  await orm.em.fork().execute(`set role ${role}`);
  await sql('begin; lock log');
  await expect(orm.em.fork().execute('insert into log values (7)')).rejects.toThrow(/timeout/);
  await sql('commit');
  expect(await orm.em.fork().execute('select id from log')).toEqual([{ id: 7 }]);
});
