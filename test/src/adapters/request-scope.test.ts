import { AsyncResource } from 'node:async_hooks';
import { once } from 'node:events';
import { Agent, request as httpRequest } from 'node:http';
import { connect } from 'node:http2';
import { json } from 'node:stream/consumers';
import { defineEntity, p, RequestContext, Type } from '@mikro-orm/postgresql';
import express from 'express';
import fastify from 'fastify';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { deferred } from '../../../cache/support/deferred.ts';
import { requestScope } from '../../../src/adapters/express.ts';
import { requestScope as fastifyScope } from '../../../src/adapters/fastify.ts';
import { startService } from '../../support/service.ts';
import { createSampleDatabase, FRAMEWORKS, listenExpress, Note, startApp } from './apps.ts';

const outcomeOf = (em) =>
  em.count(Note).then(
    () => 'open',
    (error) => error.code,
  );

/** Sends the body only after the server has taken the headers, so that it arrives in an event of its own. */
async function postLate(url, body, agent?) {
  const headers = { 'content-type': 'application/json', expect: '100-continue', 'x-user': 'ada' };
  const request = httpRequest(url, { method: 'POST', headers, agent });
  request.on('continue', () => request.end(JSON.stringify(body)));
  const [response] = await once(request, 'response');
  return { body: await json(response), reusedSocket: request.reusedSocket };
}

async function startNotes() {
  const { url } = await createSampleDatabase();
  return startService(url, { entities: [Note] });
}

describe.each(FRAMEWORKS)('%s', (framework) => {
  test('each request on a kept-alive socket has its own scope, past the parser and the guard', async () => {
    const ems = [];
    const handle = async ({ body }) => {
      const note = await db.repository(Note).findOneOrFail(1);
      const seen = { text: note.text, filter: orm.em.getFilterParams('tenant') ?? null };
      note.text = body.text;
      orm.em.setFilterParams('tenant', body);
      ems.push(orm.em.getContext());
      return { ...seen, isOneMap: note === (await orm.em.findOne(Note, 1)) };
    };
    const { call, db, orm, sql, warnings } = await startApp(framework, [
      { path: '/edit', method: 'post', guards: [['article:edit']], handle },
    ]);
    const agent = new Agent({ keepAlive: true, maxSockets: 1 });

    for (const [index, text] of ['a', 'b', 'c'].entries()) {
      expect(await postLate(`${call.origin}/edit`, { text }, agent)).toEqual({
        body: { text: 'first', filter: null, isOneMap: true },
        reusedSocket: index > 0,
      });
    }
    expect(new Set(ems).size).toBe(3);
    for (const em of ems) await expect.poll(() => outcomeOf(em)).toBe('SCOPE_ENDED');
    expect(warnings.filter((line) => /UNSAVED_CHANGES.*Note \(text\)/.test(line))).toHaveLength(1);
    expect(await sql('select text from note')).toEqual([{ text: 'first' }]);
  });

  test('the scope ends when the client leaves, and a transaction under way still commits', async () => {
    const [entered, release, finished] = [deferred(), deferred(), deferred()];
    const handle = async () => {
      const em = orm.em.getContext();
      await db.transaction(async () => {
        (await db.repository(Note).findOneOrFail(1)).text = 'saved';
        entered.resolve(em);
        await release.promise;
      });
      finished.resolve(await db.scope(({ em: own }) => outcomeOf(own)));
      return {};
    };
    const { call, db, orm, sql } = await startApp(framework, [{ path: '/slow', handle }]);
    const leave = new AbortController();
    const answer = call('/slow', 'ada', { signal: leave.signal });
    const em = await entered.promise;
    expect(await outcomeOf(em)).toBe('open');

    leave.abort();
    await expect(answer).rejects.toThrow(/abort/);
    await expect.poll(() => outcomeOf(em)).toBe('SCOPE_ENDED');
    release.resolve();
    expect(await finished.promise).toBe('open');
    expect(await sql('select text from note')).toEqual([{ text: 'saved' }]);
  });

  test('the scope ends when the handler throws', async () => {
    let em;
    const handle = () => {
      em = orm.em.getContext();
      throw new Error('broken');
    };
    const { call, orm } = await startApp(framework, [{ path: '/broken', handle }]);
    expect((await call('/broken')).status).toBe(500);
    await expect.poll(() => outcomeOf(em)).toBe('SCOPE_ENDED');
  });
});

test("the scope survives a parser that calls next() from the body's events", async () => {
  const { db, orm } = await startNotes();
  const parse = (request, response, next) => {
    response.locals.em = orm.em.getContext();
    request.on('end', next).resume();
  };
  const call = await listenExpress(
    express().use(requestScope(db), parse, (_, response) =>
      response.json(orm.em.getContext(false) === response.locals.em),
    ),
  );
  expect((await postLate(call.origin, {})).body).toBe(true);
});

test.each(['open', 'ended'])(
  "a request called in the context of another's %s scope shares nothing",
  async (state) => {
    const { db, orm } = await startNotes();
    const first = deferred();
    let inFirstContext;
    const app = express()
      .use((_request, _response, next) => (inFirstContext ? inFirstContext(next) : next()), requestScope(db))
      .get('/first', async (_, response) => {
        orm.em.setFilterParams('tenant', { id: 'acme' });
        (await db.repository(Note).findOneOrFail(1)).text = 'unsaved';
        inFirstContext = AsyncResource.bind((work) => work());
        first.resolve(response);
      })
      .get('/second', async (_, response) =>
        response.json([(await db.repository(Note).findOneOrFail(1)).text, orm.em.getFilterParams('tenant')]),
      );
    const call = await listenExpress(app);
    const answer = call('/first');
    const response = await first.promise;
    if (state === 'ended') await once(response.end(), 'finish');

    expect((await call('/second')).body).toBe('["first",null]');
    response.end();
    await answer;
  },
);

test('requests do not share a context in which the server was started', async () => {
  const { db, orm } = await startNotes();
  const app = express().use(requestScope(db), (_, response) => response.json(orm.em.getContext().id));
  const call = await RequestContext.create(orm.em, () => listenExpress(app));
  expect((await call('/')).body).not.toBe((await call('/')).body);
});

test('mounted again after middleware that lost the context, it returns to the same scope', async () => {
  const { db, orm } = await startNotes();
  const outside = AsyncResource.bind((work) => work());
  const lose = (_, response, next) => {
    response.locals.em = orm.em.getContext();
    outside(next);
  };
  const answer = (_, response) => response.json(orm.em.getContext(false) === response.locals.em);
  const call = await listenExpress(
    express().use(requestScope(db), lose).get('/once', answer).get('/twice', requestScope(db), answer),
  );
  expect((await call('/once')).body).toBe('false');
  expect((await call('/twice')).body).toBe('true');
});

test('a client that left during earlier middleware leaves no scope open', async () => {
  const { db, orm } = await startNotes();
  const outcome = deferred();
  const leave = new AbortController();
  const waitForLeaving = (_, response, next) => {
    response.on('close', () => setImmediate(next));
    leave.abort();
  };
  const call = await listenExpress(
    express().use(waitForLeaving, requestScope(db), () => outcome.resolve(outcomeOf(orm.em.getContext()))),
  );
  await expect(call('/', 'ada', { signal: leave.signal })).rejects.toThrow(/abort/);
  expect(await outcome.promise).toBe('SCOPE_ENDED');
});

test('an unsaved value that its type rejects is a warning, not an uncaught exception', async () => {
  // MikroORM prints the generated function that threw.
  const printing = vi.spyOn(console, 'error').mockImplementation(() => {});
  onTestFinished(() => printing.mockRestore());
  class Trimmed extends Type {
    convertToDatabaseValue = (value) => value.trim();
    getColumnType = () => 'text';
  }
  const Picky = defineEntity({
    name: 'Picky',
    tableName: 'note',
    properties: { id: p.integer().primary(), text: p.type(Trimmed) },
  });
  const { url } = await createSampleDatabase();
  const { db, orm, warnings } = await startService(url, { entities: [Picky] });
  let em;
  const call = await listenExpress(
    express().use(requestScope(db), async (_, response) => {
      em = orm.em.getContext();
      (await em.findOneOrFail(Picky, 1)).text = 42;
      response.end();
    }),
  );
  expect((await call('/')).status).toBe(200);
  await expect.poll(() => warnings.join()).toContain('UNSAVED_CHANGES');
  await expect(em.count(Picky)).rejects.toMatchObject({ code: 'SCOPE_ENDED' });
});

test.each(['HTTP/2', 'inject()'])('Fastify opens and ends a scope over %s', async (transport) => {
  const { db, orm } = await startNotes();
  let em;
  const app = fastify({ http2: transport === 'HTTP/2' })
    .addHook('onRequest', fastifyScope(db))
    .get('/', async () => [await outcomeOf((em = orm.em.getContext()))]);
  onTestFinished(() => app.close());
  if (transport === 'inject()') expect((await app.inject('/')).json()).toEqual(['open']);
  else {
    const session = connect(await app.listen({ port: 0, host: '127.0.0.1' }));
    onTestFinished(() => session.destroy());
    expect(await json(session.request())).toEqual(['open']);
  }
  await expect.poll(() => outcomeOf(em)).toBe('SCOPE_ENDED');
});
