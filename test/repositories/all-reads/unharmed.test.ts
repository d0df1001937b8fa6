import { RequestContext, TableNotFoundException } from '@mikro-orm/postgresql';
import { expect, test } from 'vitest';
import { range } from '../../cache/redis/notes.ts';
import { createPermissions, RbacUser } from '../../../src/permissions/index.ts';
import { connect } from '../../support/database.ts';
import { outlast, withFaultyService } from '../../support/faulty-service.ts';
import { SAMPLE_POLICY, startService } from '../../support/service.ts';
import { openBlog, Post, Topic, Writer } from './blog.ts';

const post = (em) => em.findOneOrFail(Post, 1);

test('a slow read outlasts timeoutMs, and a signal still ends it', async () => {
  const { url, fresh } = await openBlog({ timeoutMs: 1000 });
  const { sql } = await connect(url);
  await sql('begin; lock post');
  const stop = new AbortController();
  const [slow, stopped] = [fresh(post), fresh((em) => em.findOne(Post, 2, { signal: stop.signal }))];
  await outlast(1200);
  stop.abort(new Error('left'));
  await expect(stopped).rejects.toThrow('left');
  await sql('commit');
  expect((await slow).title).toBe('title 1');
});

test('P7: when Postgres falls silent, a miss and then a former hit reject', async () => {
  const { orm, proxy } = await withFaultyService({ reads: 'all', timeoutMs: 1000, maxStalenessMs: 300 });
  const user = (id) => orm.em.fork().findOne(RbacUser, id);
  await Promise.all([user('ada'), orm.em.fork().execute('select 1')]);
  proxy.fail('black-hole');
  await expect(user('bob')).rejects.toMatchObject({ code: 'UNAVAILABLE' });
  await expect(user('ada')).rejects.toMatchObject({ code: 'UNAVAILABLE' });
});

test("errors are the ORM's own, and reads go on after close", async () => {
  const { db, fresh, sent } = await openBlog();
  await expect(fresh((em) => em.execute('select * from nowhere'))).rejects.toThrow(TableNotFoundException);
  await expect(fresh((em) => em.execute("select 1 from post where id = 'x'"))).rejects.toMatchObject({
    code: '22P02',
  });
  await fresh(post);
  await db.close();
  expect(await sent(post)).toBe(1);
});

test('what cannot be cached is sent each time, with no warning and one call of onQuery', async () => {
  let calls = 0;
  const { sent, write, warnings } = await openBlog({ ormOptions: { onQuery: (sql) => (calls++, sql) } });
  await write('create table other (id int)');
  calls = 0;
  for (const sql of ['select 1', 'select * from other', 'select now() from post'])
    expect([await sent((em) => em.execute(sql)), await sent((em) => em.execute(sql))]).toEqual([1, 1]);
  expect([calls, warnings]).toEqual([6, []]);
});

test('only what is cached leaves the replica', async () => {
  const { url, sql } = await openBlog();
  await sql('insert into topic select n, repeat(md5(n::text), 7) from generate_series(10, 1000) n');
  const { orm, queries } = await startService(url, {
    entities: [Writer, Topic, Post],
    watch: [Post, Topic],
    reads: 'all',
    maxBytes: 2 ** 20,
    ormOptions: { replicas: [{ name: 'replica' }] },
  });
  const viaReplica = async (entity) => {
    await orm.em.fork().findAll(entity);
    return queries.at(-1).includes('via read connection');
  };
  expect([await viaReplica(Writer), await viaReplica(Post)]).toEqual([true, false]);
  // It takes one load to learn that a result is too large.
  expect([await viaReplica(Topic), await viaReplica(Topic)]).toEqual([false, true]);
});

test.each(['transaction', 'connection'])('a session context by %s shares nothing', async (sessionContext) => {
  const { orm, fresh, sqlOf } = await openBlog({ ormOptions: { sessionContext } });
  for (const _ of [1, 2, 3]) await fresh(post);
  const sent = await sqlOf(() =>
    RequestContext.create(orm.em, () => {
      orm.em.setSessionContext({ variables: { 'app.tenant': 'a' } });
      return Promise.all([post(orm.em), orm.em.qb(Post).where({ id: 1 }).limit(1).execute()]);
    }),
  );
  expect(sent.filter((line) => line.includes('from "post"'))).toHaveLength(2);
});

test.each([{ maxEntries: 100 }, { maxBytes: 200_000 }])(
  'with %j, a flood of one-off queries pushes out neither hot entries nor permissions',
  async (bounds) => {
    const { db, fresh, sent, write } = await openBlog(bounds);
    const permissions = await createPermissions(db);
    await write(SAMPLE_POLICY);
    for (const _ of [1, 2]) await Promise.all([fresh(post), permissions.can('ada', 'article:edit')]);
    for (const n of range(400)) await fresh((em) => em.find(Post, { title: `one-off ${n}` }));
    const { loads } = db.stats();
    expect([await sent(post), await permissions.can('ada', 'article:edit')]).toEqual([0, true]);
    expect(db.stats().loads).toBe(loads);
    const newcomer = (em) => em.findOne(Post, 2);
    expect([await sent(newcomer), await sent(newcomer)]).toEqual([1, 0]);
  },
);
