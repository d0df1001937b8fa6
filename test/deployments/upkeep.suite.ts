// The recipes of docs/operations.md.
import { expect, test } from 'vitest';
import { changeSql, truth } from '../cache/redis/notes.ts';
import { connect, createDatabase } from '../support/database.ts';
import { IDS, startPostgres, startReader, startWarmReader } from './deployment.ts';

test('a scheduled prune keeps the journal empty while no process runs, also after a restart', async () => {
  const server = await startPostgres();
  await (await startWarmReader(server.url(), (await connect(server.url())).sql)).db.close();
  for (const how of [undefined, 'clean', 'crash']) {
    if (how) await server.stop(how).then(() => server.start());
    const { sql } = await connect(server.url());
    await sql("update note set title = title || '!'");
    expect(await sql('select from leasehold.journal')).not.toEqual([]);
    const prune = "select leasehold.prune('1 ms'); select from leasehold.journal";
    await expect.poll(() => sql(prune), { message: `after a ${how} stop` }).toEqual([]);
  }
});

test('a plain ENABLE TRIGGER does not bring caching back, and another start does', async () => {
  const { url, sql } = await createDatabase();
  const { db, read, warnings } = await startWarmReader(url, sql);
  await sql(`alter table note disable trigger user; ${changeSql([1])}; alter table note enable trigger user`);
  expect((await db.health()).problems).toEqual([expect.stringContaining('public.note is not cached')]);
  expect(warnings).toEqual([expect.stringContaining('TABLE_UNTRACKED')]);
  expect(await read(IDS)).toEqual(truth(IDS, [1]));
  await startReader(url);
  expect((await db.health()).problems).toEqual([]);
});
