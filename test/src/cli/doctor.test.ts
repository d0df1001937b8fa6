import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test } from 'vitest';
import { postgresBinaries } from '../../../scripts/postgres-binaries.ts';
import { PostgresServer } from '../../../scripts/postgres-server.ts';
import { SCHEMA_SQL } from '../../../cache/postgres/schema/index.ts';
import { RBAC_SQL } from '../../../src/permissions/rbac/tables.ts';
import { startCluster } from '../../cache/redis/topologies.ts';
import { changeUrl, connect, createDatabase } from '../../support/database.ts';
import { lacksRedis, RedisServer } from '../../support/redis-server.ts';
import { createRole, faultsOf, leasehold, start, withItems } from './command.ts';

const FILL_JOURNAL =
  'insert into leasehold.journal select 1, n, pg_current_xact_id() from generate_series(1, 10000) n';
const matching = (...patterns) => patterns.map((pattern) => expect.stringMatching(pattern));

async function installed() {
  const database = await withItems();
  await database.sql(`${SCHEMA_SQL} select leasehold.watch('item', '{id,sku}')`);
  return database;
}

/** Does what a fault says, if that is SQL or a call of the command. */
async function applyRemedy({ url, sql }, fault) {
  const remedy = fault.split('Remedy: ')[1];
  await (remedy.startsWith('leasehold ') ? leasehold(url, ...remedy.split(' ').slice(1)) : sql(remedy));
}

test('a sound database has no faults, and the doctor writes nothing to it', async () => {
  const { url, name, sql } = await withItems('--table', 'item', '--permissions');
  await sql(`alter database ${name} set default_transaction_read_only = on`);
  const { code, stdout } = await leasehold(url, 'doctor');
  expect(stdout).toMatch(/^ok +tables +public.item is watched. Keys: id, sku.$/m);
  expect(stdout).toMatch(/^ok +tables +rbac.user_roles is watched/m);
  expect(stdout).toMatch(/^ok +notify +A NOTIFY from another connection arrived.$/m);
  expect(stdout).toMatch(/^skipped +redis.*\n\nNo faults.\n$/m);
  expect(code).toBe(0);
});

test.each([
  ['no schema', 'drop schema leasehold cascade', [], /^schema: .*not installed/],
  ['a dropped journal', 'drop table leasehold.journal', [], /^schema: .*lacks leasehold.journal/],
  [
    'a logged journal',
    'alter table leasehold.journal set logged',
    [],
    /^objects: .*unaltered leasehold.journal/,
  ],
  ['a dropped trigger', 'drop trigger leasehold_delete on item', [], /^tables: .*triggers on public.item/],
  [
    'triggers that a replica skips',
    'alter table item enable trigger all',
    [],
    /^tables: .*triggers on public.item/,
  ],
  [
    'a renamed key',
    'alter table item rename sku to code',
    [],
    /^tables: .*record sku, which it no longer has/,
  ],
  [
    'a table never watched',
    'create table late (id int primary key)',
    ['--table', 'late'],
    /triggers on public.late/,
  ],
  ['a key not recorded', '', ['--table', 'item:shelf'], /^tables: .*keys shelf on public.item/],
  ['no rbac tables', '', ['--permissions'], /^tables: .*lacks the tables rbac.users/],
])('%s is a fault, and its remedy cures it', async (_, damage, args, expected) => {
  const database = await installed();
  await database.sql(damage);
  const faults = await faultsOf(database.url, ...args);
  expect(faults).toEqual(matching(expected));
  await applyRemedy(database, faults[0]);
  expect(await faultsOf(database.url, ...args)).toEqual([]);
});

test('the rbac tables count as soon as they exist', async () => {
  const database = await installed();
  await database.sql(RBAC_SQL);
  const faults = await faultsOf(database.url);
  expect(faults).toEqual(matching(...Array(7).fill(/triggers on rbac\..*leasehold install --permissions/)));
});

test('it names every table that cannot be cached, with no control character raw', async () => {
  const { url, sql } = await installed();
  await sql(`
    create view shown as table item; alter table item enable row level security;
    create table "red\u001b[31m\nok" (id int); select leasehold.watch('"red\u001b[31m\nok"');
    alter table "red\u001b[31m\nok" disable trigger leasehold_insert; create table plain (id int)`);
  const { code, stdout } = await leasehold(
    url,
    'doctor',
    '--table',
    'absent',
    '--table',
    'shown',
    '--table',
    'plain:idd',
  );
  expect(stdout.match(/^FAULT.*\n +Remedy: .+/gm)).toEqual(
    matching(
      /absent does not exist/,
      /shown is .*a view/,
      /no column idd/,
      /row-level security/,
      /red\\u001b\[31m\\u000aok/,
    ),
  );
  expect({ code, last: stdout.split('\n').at(-2) }).toEqual({ code: 1, last: '5 faults.' });
});

test('a newer format is a fault, and nothing installs over it or removes it', async () => {
  const { url, sql } = await installed();
  await sql('create or replace function leasehold.format() returns int language sql return 99');
  expect(await faultsOf(url)).toEqual(matching(/^schema: .*format 99.*Upgrade leasehold/));
  for (const command of ['install', 'uninstall']) {
    expect(await leasehold(url, command)).toMatchObject({
      code: 3,
      stderr: expect.stringContaining('NEWER_FORMAT'),
    });
  }
});

test('it names each right that the role lacks, until the remedies have given them all', async () => {
  const role = await createRole();
  const database = await installed();
  await database.sql(
    `revoke select on leasehold.journal from public; revoke execute on function leasehold.shapes from public`,
  );
  for (const expected of [
    matching(
      /^rights: .*execute on all functions/,
      /select on leasehold.journal/,
      /usage on schema leasehold/,
    ),
    matching(/^objects: .*public lacks execute/, /^tables: .*lacks select on public.item/),
    [],
  ]) {
    const faults = await faultsOf(role.on(database.url), '--table', 'item');
    expect(faults).toEqual(expected);
    for (const fault of faults) await applyRemedy(database, fault);
  }
});

test('a detached partition is no fault and is not watched again, and uninstall still clears it', async () => {
  const { url, sql } = await installed();
  await sql(`create table visit (id int) partition by range (id);
    create table visit_old partition of visit for values from (0) to (10);
    select leasehold.watch('visit', '{id}'); alter table visit detach partition visit_old`);
  expect(await faultsOf(url)).toEqual([]);
  expect((await leasehold(url, 'install')).stdout).toContain('Nothing was missing');
  expect((await leasehold(url, 'uninstall')).code).toBe(0);
  expect(await sql("select from pg_trigger where tgname like 'leasehold%'")).toEqual([]);
});

test('triggers that cannot write the journal are a fault', async () => {
  const role = await createRole();
  const database = await installed();
  const [{ name }] = await database.sql(
    "select tgfoid::regproc::text as name from pg_trigger where tgrelid = 'item'::regclass and tgname = 'leasehold_update'",
  );
  await database.sql(`alter function ${name} owner to ${role.name}`);
  await expect(database.sql('update item set shelf = 1')).rejects.toThrow('permission denied');
  for (const fault of await faultsOf(database.url)) await applyRemedy(database, fault);
  expect(await database.sql('update item set shelf = 1 returning id')).toHaveLength(2);
});

test('a large journal is a fault when nothing prunes it, or a transaction keeps it', async () => {
  const { url, sql } = await installed();
  await sql(FILL_JOURNAL);
  expect(await faultsOf(url)).toEqual(matching(/^journal: .*nothing prunes it.*leasehold.prune/));
  await sql('select leasehold.prune()');
  expect(await faultsOf(url)).toEqual([]);

  await (await connect(url)).sql('begin; select pg_current_xact_id(), pg_sleep(0.4)');
  expect(await faultsOf(url, '--journal-retention-ms', '100')).toEqual(
    matching(/^journal: .*open transaction .*End that/),
  );
});

test('a listen URL that hears nothing, or cannot connect, is a fault', async () => {
  const { url } = await installed();
  const elsewhere = await createDatabase();
  const [deaf, refused] = await Promise.all([
    start(url, ['doctor'], { env: { LISTEN_URL: elsewhere.url } }).ended,
    faultsOf(url, '--listen-url', changeUrl(url, { pathname: 'absent' })),
  ]);
  expect(deaf).toMatchObject({
    code: 1,
    stdout: expect.stringMatching(/^FAULT +notify .*did not arrive.\n.*listenUrl/m),
  });
  expect(refused).toEqual(matching(/^notify: Cannot listen: database "absent" does not exist/));
});

test('a wrong password is a fault of the connection, and the rest is skipped', async () => {
  const { url } = await createDatabase();
  expect(await faultsOf(changeUrl(url, { password: 'hunter2' }))).toEqual(
    matching(/^connection: .*password authentication failed.*DATABASE_URL/),
  );
});

test('a filling queue is a fault', async (context) => {
  context.skip(postgresBinaries().major < 17, 'The size of the queue can be set from PostgreSQL 17 on.');
  // The queue belongs to the whole server.
  const server = await PostgresServer.create({ settings: { max_notify_queue_pages: 64 } });
  onTestFinished(() => server.destroy());
  const url = server.url();
  const [{ sql }, stuck] = [await connect(url), await connect(url)];
  await sql(SCHEMA_SQL);
  await stuck.sql('listen leasehold');
  const [{ pid }] = await stuck.sql('begin; select pg_backend_pid() as pid');
  await sql("select pg_notify('leasehold', n || repeat('x', 7000)) from generate_series(1, 10) n");
  expect(await faultsOf(url)).toEqual(matching(new RegExp(`^queue: .*% full.*pids are ${pid}`)));
});

test('a stopped server and a standby are faults', async () => {
  const server = await PostgresServer.create();
  onTestFinished(() => server.destroy());
  const url = server.url();
  await server.stop();
  expect(await faultsOf(url)).toEqual(matching(/^connection: .*ECONNREFUSED/));
  writeFileSync(join(server.dataFolder, 'standby.signal'), '');
  await server.start();
  expect(await faultsOf(url)).toEqual(matching(/^server: .*standby.*primary/));
});

test.for(['6.6.0', '7.2.1'])('MikroORM %s is a fault', async (version) => {
  const { url } = await installed();
  const cwd = mkdtempSync(join(tmpdir(), 'leasehold-project-'));
  onTestFinished(() => rmSync(cwd, { recursive: true }));
  for (const name of ['core', 'postgresql']) {
    const folder = join(cwd, 'node_modules/@mikro-orm', name);
    mkdirSync(folder, { recursive: true });
    writeFileSync(join(folder, 'package.json'), JSON.stringify({ version }));
  }
  const { code, stdout } = await start(url, ['doctor'], { cwd }).ended;
  expect({ code, stdout }).toEqual({
    code: 1,
    stdout: expect.stringMatching(new RegExp(`^FAULT +mikro-orm .*${version}.*\n.*npm install`)),
  });
});

describe.skipIf(lacksRedis())('Redis', () => {
  async function withRedis() {
    const redis = await RedisServer.create({ password: 'redis-secret' });
    onTestFinished(() => redis.destroy());
    return { redis, ...(await installed()) };
  }

  test('is found through the environment, and left empty', async () => {
    const { url, redis } = await withRedis();
    const { code, stdout } = await start(url, ['doctor'], { env: { REDIS_URL: redis.url } }).ended;
    expect({ code, stdout }).toEqual({ code: 0, stdout: expect.stringMatching(/^ok +redis/m) });
    expect(await redis.command('info', 'persistence')).toContain('rdb_changes_since_last_save:0');
  });

  test('may be any node of a cluster', async () => {
    const { url } = await installed();
    const { servers } = await startCluster();
    for (const server of servers) onTestFinished(() => server.destroy());
    const reports = await Promise.all(
      servers.map((server) => leasehold(url, 'doctor', '--redis-url', server.url)),
    );
    expect(reports.map(({ code }) => code)).toEqual(servers.map(() => 0));
    // The probe's key belongs to one node, and the others redirect it.
    expect(reports.filter(({ stdout }) => stdout.includes('node of a cluster'))).toHaveLength(
      servers.length - 1,
    );
  });

  test('is a fault when it refuses the password, is full, is silent or is down', async () => {
    const { url, redis } = await withRedis();
    const faults = await faultsOf(url, '--redis-url', changeUrl(redis.url, { password: 'wrong-secret' }));
    await redis.command('config', 'set', 'maxmemory', 1);
    faults.push(...(await faultsOf(url, '--redis-url', redis.url)));
    redis.freeze();
    // So short a timeout may fail other checks as well.
    faults.push((await faultsOf(url, '--redis-url', redis.url, '--timeout-ms', '300')).at(-1));
    await redis.stop();
    faults.push(...(await faultsOf(url, '--redis-url', redis.url)));
    expect(faults).toEqual(
      matching(/^redis: .*WRONGPASS/, /^redis: .*OOM/, /^redis: .*no reply/, /^redis: .*ECONNREFUSED/),
    );
    expect(faults.join()).not.toContain('secret');
  });
});
