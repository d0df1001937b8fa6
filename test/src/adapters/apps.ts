// The same routes as a real app on each framework.
// A route is { path, method?, guards?: [[permission, options?]], strict?, handle?(request) }.
import { once } from 'node:events';
import { defineEntity, p } from '@mikro-orm/postgresql';
import { Controller, Get, HttpCode, Module, Post, Req } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { ExpressAdapter } from '@nestjs/platform-express';
import { FastifyAdapter } from '@nestjs/platform-fastify';
import express from 'express';
import fastify from 'fastify';
import { onTestFinished } from 'vitest';
import * as forExpress from '../../../src/adapters/express.ts';
import * as forFastify from '../../../src/adapters/fastify.ts';
import * as forNest from '../../../src/adapters/nestjs/index.ts';
import { createLeasehold } from '../../../src/index.ts';
import { createPermissions } from '../../../src/permissions/index.ts';
import { createDatabase } from '../../support/database.ts';
import { SAMPLE_POLICY, startOrm } from '../../support/service.ts';

export const Note = defineEntity({ name: 'Note', properties: { id: p.integer().primary(), text: p.text() } });
export const NEST_PLATFORMS = { express: ExpressAdapter, fastify: FastifyAdapter };
export const userFromHeader = (request) => request.headers['x-user'];
const ok = () => ({ ok: true });

/** Note 1, and the sample policy. */
export async function createSampleDatabase() {
  const database = await createDatabase();
  const { orm } = await startOrm(database.url, { entities: [Note] });
  await orm.schema.create();
  await database.sql(`${SAMPLE_POLICY}; insert into note values (1, 'first')`);
  return { ...database, orm };
}

/** Returns `call(path, user, init)`, with the app's address as `call.origin`. */
export function clientOf(server) {
  const origin = `http://127.0.0.1:${server.address().port}`;
  onTestFinished(() => server.closeAllConnections());
  const call = async (path, user?, init = {}) => {
    const headers = { ...(user !== undefined && { 'x-user': user }), ...init.headers };
    const response = await fetch(origin + path, { ...init, headers });
    return { status: response.status, body: await response.text() };
  };
  return Object.assign(call, { origin });
}

export async function listenExpress(app) {
  const server = app.set('env', 'test').listen(0, '127.0.0.1');
  await once(server, 'listening');
  onTestFinished(() => void server.close());
  return clientOf(server);
}

export async function listenNest(metadata, { platform = 'express', prefix = '', Root = class {} } = {}) {
  Module(metadata)(Root);
  const app = await NestFactory.create(Root, new NEST_PLATFORMS[platform](), {
    logger: false,
    abortOnError: false,
  });
  onTestFinished(() => app.close());
  await app.setGlobalPrefix(prefix).listen(0, '127.0.0.1');
  return { app, call: clientOf(app.getHttpServer()) };
}

/** `this` in a route's `handle` is the controller. A route's `decorators` come after its guards. */
export function nestController(routes, Class = class {}) {
  const { prototype } = Class;
  for (const { path, method, guards = [], strict, decorators = [], handle = ok } of routes) {
    prototype[path] = function (request) {
      return handle.call(this, request);
    };
    Req()(prototype, path, 0);
    for (const decorate of [
      (method === 'post' ? Post : Get)(path),
      HttpCode(200),
      ...guards.map((guard) => forNest.RequirePermission(...guard)),
      ...(strict ? [forNest.StrictReads()] : []),
      ...decorators,
    ]) {
      decorate(prototype, path, Object.getOwnPropertyDescriptor(prototype, path));
    }
  }
  Controller()(Class);
  return Class;
}

async function withoutNest(adapter, { permissions: { source, ...guardOptions }, ...options }) {
  const db = await createLeasehold(options);
  onTestFinished(() => db.close());
  const permissions = await createPermissions(db, { source });
  const guard = adapter.createGuard(permissions, guardOptions);
  const stepsOf = ({ strict, guards = [] }) => [
    ...(strict ? [adapter.strictReads(db)] : []),
    ...guards.map((required) => guard(...required)),
  ];
  return { db, permissions, stepsOf };
}

const onNest = (platform) => async (routes, options) => {
  const metadata = {
    imports: [forNest.LeaseholdModule.forRoot(options)],
    controllers: [nestController(routes)],
  };
  const { app, call } = await listenNest(metadata, { platform });
  return { call, db: app.get(forNest.LEASEHOLD), permissions: app.get(forNest.PERMISSIONS) };
};

const STARTERS = {
  async Express(routes, options) {
    const { stepsOf, ...service } = await withoutNest(forExpress, options);
    const app = express().use(forExpress.requestScope(service.db), express.json());
    for (const route of routes) {
      const { method = 'get', path, handle = ok } = route;
      app[method](path, ...stepsOf(route), (request, response, next) =>
        Promise.resolve(handle(request)).then((body) => response.json(body), next),
      );
    }
    return { ...service, call: await listenExpress(app) };
  },
  async Fastify(routes, options) {
    const { stepsOf, ...service } = await withoutNest(forFastify, options);
    const app = fastify().addHook('onRequest', forFastify.requestScope(service.db));
    for (const route of routes) {
      const { method = 'get', path, handle = ok } = route;
      app[method](path, { preHandler: stepsOf(route) }, async (request) => handle(request));
    }
    onTestFinished(() => app.close());
    await app.listen({ port: 0, host: '127.0.0.1' });
    return { ...service, call: clientOf(app.server) };
  },
  'Nest on Express': onNest('express'),
  'Nest on Fastify': onNest('fastify'),
};

export const FRAMEWORKS = Object.keys(STARTERS);

/** `connectThrough(url)` may give the app another way to its database. */
export async function startApp(framework, routes, { permissions, connectThrough, ...options } = {}) {
  const database = await createSampleDatabase();
  const { orm, queries } = await startOrm((await connectThrough?.(database.url)) ?? database.url, {
    entities: [Note],
  });
  const warnings = [];
  const app = await STARTERS[framework](routes, {
    orm,
    watch: [Note],
    logger: { warn: (line) => warnings.push(line) },
    permissions: { user: userFromHeader, ...permissions },
    ...options,
  });
  return { ...database, ...app, orm, queries, warnings };
}
