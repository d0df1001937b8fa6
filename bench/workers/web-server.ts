import { once } from 'node:events';
import { createServer, type Server } from 'node:http';
import type { AddressInfo } from 'node:net';
import { unanswered } from '../contenders/leasehold.ts';
import { CALLERS, forEachIndex } from '../support/concurrency.ts';
import { openService } from '../support/service.ts';
import { userId } from '../workloads/policy.ts';
import { seededRandom } from '../workloads/random.ts';

export type Framework = 'Express' | 'Fastify';
export type PageName = 'none' | 'can' | 'for';
type Pages = Record<PageName, (asked: string | undefined) => Promise<string>>;

interface ServerOptions {
  readonly url: string;
  readonly framework: Framework;
  readonly users: number;
  /** The permissions that the page shows. */
  readonly names: readonly string[];
}

const FRAMEWORKS: Record<Framework, (pages: Pages) => Promise<Server>> = {
  async Express(pages) {
    const app = (await import('express')).default();
    for (const [name, page] of Object.entries(pages)) {
      app.get(
        `/${name}`,
        async (request, response) => void response.send(await page(request.query.user as string)),
      );
    }
    const server = createServer(app).listen(0, '127.0.0.1');
    await once(server, 'listening');
    return server;
  },
  async Fastify(pages) {
    const app = (await import('fastify')).default();
    for (const [name, page] of Object.entries(pages)) {
      app.get<{ Querystring: { user?: string } }>(`/${name}`, (request, reply) => {
        reply.type('text/html; charset=utf-8');
        return page(request.query.user);
      });
    }
    await app.listen({ port: 0, host: '127.0.0.1' });
    return app.server;
  },
};

export default async function startServer({ url, framework, users, names: given }: ServerOptions) {
  const { db, permissions } = await openService(url);
  // As an application's string literals would be.
  const names = Object.keys(Object.fromEntries(given.map((name) => [name, true])));
  await forEachIndex(users, CALLERS, (at) => permissions.can(userId(at), names[0]!));
  const below = seededRandom(5);
  let requests = 0;

  /** A new string each time, as one that came from a session would be. */
  const userOf = (asked: string | undefined) => asked ?? userId(below(users));
  const item = (name: string, allowed: boolean) => `<li class="${allowed ? 'open' : 'shut'}">${name}</li>`;
  const render = (user: string, items: string) => {
    requests++;
    return `<!doctype html><title>Menu</title><h1>${user}</h1><ul>${items}</ul>`;
  };
  const server = await FRAMEWORKS[framework]({
    async none(asked) {
      let items = '';
      for (const name of names) items += item(name, false);
      return render(userOf(asked), items);
    },
    async can(asked) {
      const user = userOf(asked);
      let items = '';
      for (const name of names) items += item(name, await permissions.can(user, name));
      return render(user, items);
    },
    async for(asked) {
      const user = userOf(asked);
      const grants = await permissions.for(user);
      let items = '';
      for (const name of names) items += item(name, grants.can(name));
      return render(user, items);
    },
  });

  return {
    origin: () => `http://127.0.0.1:${(server.address() as AddressInfo).port}`,
    usage() {
      const { user, system } = process.cpuUsage();
      return { requests, cpuMicroseconds: user + system, loads: unanswered(db) };
    },
  };
}
