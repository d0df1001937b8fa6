import { expect, test } from 'vitest';
import { changeSql, each, truth } from '../cache/redis/notes.ts';
import { changeUrl, connect, createDatabase, uniqueName } from '../support/database.ts';
import { IDS, startReader, startWarmReader } from './deployment.ts';

/** An owner who is no superuser has installed. The application's role may read its tables, and nothing else. */
async function installAsOwner() {
  const database = await createDatabase();
  const [owner, app] = [uniqueName('owner'), uniqueName('app')];
  const urlOf = (username) => changeUrl(database.url, { username, password: 'password' });
  await database.sql(`
    create role ${owner} login password 'password';
    create role ${app} login password 'password';
    revoke temporary on database ${database.name} from public;
    grant create on database ${database.name} to ${owner};
    grant create on schema public to ${owner}`);
  const { sql } = await connect(urlOf(owner));
  await (await startWarmReader(urlOf(owner), sql)).db.close();
  await sql(
    `grant usage on schema rbac to ${app}; grant select on all tables in schema rbac, public to ${app}`,
  );
  const admit = () => sql(`grant usage on schema leasehold to ${app}`);
  const start = (options) => startReader(urlOf(app), { install: 'verify', ...options });
  return { sql, app, appUrl: urlOf(app), admit, start };
}

test('USAGE on the schema is needed, and is enough to cache, listen, begin an epoch and prune', async () => {
  const { sql, app, admit, start } = await installAsOwner();
  await expect(start()).rejects.toMatchObject({
    code: 'NOT_INSTALLED',
    message: expect.stringContaining(`grant usage on schema leasehold to ${app};`),
  });

  await admit();
  await sql('delete from leasehold.state');
  const { db, read, count, warnings } = await start();
  await read(IDS);
  await sql(changeSql([1]));
  await expect.poll(() => read(IDS)).toEqual(truth(IDS, [1]));
  expect(count('loads')).toEqual(each(IDS.length + 1));
  expect(await db.health()).toMatchObject({ problems: [] });
  expect(warnings).toEqual([]);

  await start({ journalRetentionMs: 200 });
  await expect.poll(() => sql('select from leasehold.journal'), { timeout: 100_000 }).toEqual([]);
});

test('that right does not let the role hide a change', async () => {
  const { appUrl, admit } = await installAsOwner();
  await admit();
  const { sql } = await connect(appUrl);
  for (const statement of [
    'delete from leasehold.journal',
    "update leasehold.state set horizon = '0'",
    "select leasehold.unwatch('note')",
    'create table leasehold.other ()',
  ]) {
    await expect(sql(statement)).rejects.toMatchObject({ code: '42501' });
  }
});

test('admin calls need the right to write the rbac tables, and no DDL', async () => {
  const { sql, app, admit, start } = await installAsOwner();
  await admit();
  const { admin, permissions } = await start();
  const revoke = () => admin.unassignRole({ user: '1', role: 'reader' });
  await expect(revoke()).rejects.toThrow('permission denied');
  expect(await permissions.can(1, 'note:read')).toBe(true);
  await sql(`grant insert, update, delete on all tables in schema rbac to ${app}`);
  await revoke();
  expect(await permissions.can(1, 'note:read')).toBe(false);
});

test("'auto' starts when all is in place; missing triggers are named, with SQL for the owner", async () => {
  const { sql, admit, start } = await installAsOwner();
  await admit();
  await start({ install: 'auto' });
  await sql("select leasehold.unwatch('note')");
  await expect(start({ install: 'auto' })).rejects.toMatchObject({ code: 'INSTALL_FAILED' });
  const error = await start().catch((thrown) => thrown);
  expect(error).toMatchObject({ code: 'NOT_INSTALLED' });
  await sql(/select leasehold\.watch.*?;/.exec(error.message)[0]);
  expect(await (await start()).read(IDS)).toEqual(truth(IDS));
});
