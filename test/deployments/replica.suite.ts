import { expect, onTestFinished, test } from 'vitest';
import { createPermissions } from '../../src/permissions/index.ts';
import { changeSql, Note, truth } from '../cache/redis/notes.ts';
import { createStandby } from '../chaos/primary.ts';
import { connect } from '../support/database.ts';
import { IDS, startPostgres, startReader, startWarmReader } from './deployment.ts';

/** A primary with the notes, and a standby that has them too and then replays nothing more. */
async function startLaggingPair() {
  const primary = await startPostgres({ wal_keep_size: '128MB' });
  const { sql } = await connect(primary.url());
  await (await startWarmReader(primary.url(), sql)).db.close();
  const standby = await createStandby(primary, primary.url());
  onTestFinished(() => standby.destroy());
  const onStandby = await connect(standby.url());
  await onStandby.sql('select pg_wal_replay_pause()');
  await expect
    .poll(() => onStandby.sql('select pg_get_wal_replay_pause_state() as state'))
    .toEqual([{ state: 'paused' }]);
  return { primary, standby, sql };
}

test('every kind of fill reads the primary, while the ORM by itself reads the lagging replica', async () => {
  const { primary, standby, sql } = await startLaggingPair();
  const { orm, db, read } = await startReader(primary.url(), {
    ormOptions: { replicas: [{ clientUrl: standby.url(), port: standby.port }] },
  });
  const loaders = {
    find: async (em) => (await em.findOneOrFail(Note, { id: 1 }, { connectionType: 'read' })).title,
    builder: async (em) => (await em.createQueryBuilder(Note).where({ id: 1 }).execute('get')).title,
    execute: async (em) => (await em.execute('select title from note where id = 1'))[0].title,
    connection: async (em) =>
      (await em.getConnection('read').execute('select title from note where id = 1'))[0].title,
    kysely: async (em) =>
      (
        await em.getKysely({ type: 'read' }).selectFrom('note').select('title').where('id', '=', 1).execute()
      )[0].title,
  };
  const queries = Object.entries(loaders).map(([name, load]) => [
    name,
    db.query({ name, load: (_, { em, dependsOn }) => (dependsOn(Note), load(em)) }),
  ]);
  const mirror = db.mirror(Note);
  const byTitle = await createPermissions(db, {
    source: { load: async (_, { em, dependsOn }) => (dependsOn(Note), [await loaders.find(em)]) },
  });
  const notes = db.repository(Note);
  const titles = async () => ({
    ...Object.fromEntries(await Promise.all(queries.map(async ([name, query]) => [name, await query.get()]))),
    list: (await db.scope(() => notes.find({}, { orderBy: { id: 'asc' } })))[0].title,
    count: (await db.scope(() => notes.count({ title: 'new' }))) === 1 ? 'new' : 'old',
    bypass: (await db.scope(() => notes.findOneOrFail({ id: 1 }, { consistency: 'bypass' }))).title,
    mirror: await mirror.read((view) => view.get(Note, 1).title),
    source: (await byTitle.can('ada', 'new')) ? 'new' : 'old',
  });
  const before = await titles();
  expect(new Set(Object.values(before))).toEqual(new Set(['old']));
  expect(await read(IDS)).toEqual(truth(IDS));

  await sql(changeSql([1]));
  await db.sync();
  expect(await titles()).toEqual(Object.fromEntries(Object.keys(before).map((name) => [name, 'new'])));
  expect(await read(IDS)).toEqual(truth(IDS, [1]));
  expect((await orm.em.fork().findOneOrFail(Note, { id: 1 })).title).toBe('old');
});

test("a standby as the ORM's main server is refused", async () => {
  const { standby } = await startLaggingPair();
  for (const install of ['auto', 'verify']) {
    await expect(startReader(standby.url(), { install })).rejects.toMatchObject({
      code: 'INSTALL_FAILED',
      message: expect.stringContaining('standby'),
    });
  }
});
