import express from 'express';
import fastify from 'fastify';
import { describe, expect, onTestFinished, test } from 'vitest';
import * as forExpress from '../../../src/adapters/express.ts';
import * as forFastify from '../../../src/adapters/fastify.ts';
import { LeaseholdModule, LEASEHOLD } from '../../../src/adapters/nestjs/index.ts';
import { FaultProxy } from '../../support/fault-proxy.ts';
import { ONLY_WHEN_ASKED } from '../../support/faulty-service.ts';
import { startOrm, startService } from '../../support/service.ts';
import { clientOf, createSampleDatabase, listenExpress, listenNest, nestController, Note } from './apps.ts';

const OPTIONS = { ...ONLY_WHEN_ASKED, watch: [Note], reads: 'all', logger: { warn() {} } };
const OWN_COOKIE = 'session=1';

/** Each instance reads note 1 on a GET, and on a POST changes it and sets a cookie of its own. */
const routesOf = ({ em }) => ({
  read: () => em.fork().findOneOrFail(Note, 1),
  write: () => em.fork().nativeUpdate(Note, 1, { text: 'second' }),
});

const onNest = (platform) => async (url, token) => {
  const { orm } = await startOrm(url, { entities: [Note] });
  const { read, write } = routesOf(orm);
  const handle = (request) => (request.res?.setHeader('set-cookie', OWN_COOKIE), write());
  const controller = nestController([
    { path: '/read', handle: read },
    { path: '/write', method: 'post', handle },
  ]);
  const imports = [LeaseholdModule.forRoot({ orm, token, ...OPTIONS })];
  const { app, call } = await listenNest({ imports, controllers: [controller] }, { platform });
  return { db: app.get(LEASEHOLD), origin: call.origin };
};

const INSTANCES = {
  async Express(url, token) {
    const { db, orm } = await startService(url, { entities: [Note], ...OPTIONS });
    const { read, write } = routesOf(orm);
    const app = express()
      .use(forExpress.requestScope(db, { token }))
      .get('/read', async (_, response) => response.json(await read()))
      .post(
        '/write',
        async (_, response) => (await write(), response.writeHead(200, ['Set-Cookie', OWN_COOKIE]).end()),
      );
    return { db, origin: (await listenExpress(app)).origin };
  },
  async Fastify(url, token) {
    const { db, orm } = await startService(url, { entities: [Note], ...OPTIONS });
    const { read, write } = routesOf(orm);
    const app = fastify()
      .addHook('onRequest', forFastify.requestScope(db, { token }))
      .get('/read', read)
      .post('/write', (_, reply) => (reply.header('set-cookie', OWN_COOKIE), write()));
    onTestFinished(() => app.close());
    await app.listen({ port: 0, host: '127.0.0.1' });
    return { db, origin: clientOf(app.server).origin };
  },
  'Nest on Express': onNest('express'),
  'Nest on Fastify': onNest('fastify'),
};

describe.each(Object.keys(INSTANCES))('%s', (framework) => {
  test.each(['cookie', { header: 'X-Seen' }])(
    'a token in %j shows a write on an instance that has not heard of it',
    async (token) => {
      const { url } = await createSampleDatabase();
      const proxy = await FaultProxy.start(url);
      onTestFinished(() => proxy.close());
      const [first, second] = [
        await INSTANCES[framework](url, token),
        await INSTANCES[framework](proxy.through(url), token),
      ];
      onTestFinished(() => proxy.dropDead());
      proxy.fail('black-hole', ['listen']);
      await second.db.sync();
      const read = async (headers) => {
        const before = second.db.stats().catchUps;
        const response = await fetch(`${second.origin}/read`, { headers });
        expect(response.headers.getSetCookie()).toEqual([]);
        return [(await response.json()).text, second.db.stats().catchUps - before];
      };
      await read();

      const { headers } = await fetch(`${first.origin}/write`, { method: 'POST' });
      const cookies = headers.getSetCookie().map((cookie) => cookie.split(';')[0]);
      if (framework !== 'Nest on Fastify') expect(cookies).toContain(OWN_COOKIE);
      const carried =
        token === 'cookie' ? { cookie: cookies.join('; ') } : { 'x-seen': headers.get('x-seen') };
      const forged = { cookie: 'leasehold-token=%00', 'x-seen': '?' };
      expect([await read(), await read(carried), await read(carried), await read(forged)]).toEqual([
        ['first', 0],
        ['second', 1],
        ['second', 0],
        ['second', 1],
      ]);
    },
  );
});

test('a token option that names no place is refused', async () => {
  const { db } = await startService((await createSampleDatabase()).url);
  for (const token of [true, 'query', {}, { cookie: 'a b' }, { cookie: 'a', header: 'b' }])
    expect(() => forExpress.requestScope(db, { token })).toThrow(
      expect.objectContaining({ code: 'INVALID_OPTION' }),
    );
});
