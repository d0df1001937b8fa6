// The Fastify service. It only checks permissions, and never hears from the admin service that they changed.
import { readFile } from 'node:fs/promises';
import fastify, { type FastifyError, type FastifyRequest } from 'fastify';
import { createGuard, requestScope } from 'leasehold/fastify';
import { httpError, refuseOtherSites, SAFE_HEADERS } from '../shared/browser-safety.ts';
import { startMeter } from '../shared/meter.ts';
import { Article } from '../shared/model.ts';
import { runService } from '../shared/service-process.ts';
import { articlesPage, errorPage } from './pages.ts';

const HTML = 'text/html; charset=utf-8';
const style = await readFile(new URL('../shared/style.css', import.meta.url));

/** Only for this example: it believes whatever name the address gives. Put your authentication here. */
function userOf({ query }: FastifyRequest): string {
  const { as: user } = query as { as?: unknown };
  return typeof user === 'string' ? user : '';
}

await runService(async (connection) => {
  const { db, permissions } = connection;
  const articles = db.repository(Article);
  const guard = createGuard(permissions, { user: userOf });
  const readMeter = startMeter(connection, 'Articles', 'Fastify');

  const app = fastify();
  app.addHook('onRequest', async (request, reply) => {
    reply.headers(SAFE_HEADERS);
    refuseOtherSites(request.raw);
  });
  app.addHook('onRequest', requestScope(db));
  // The forms have no fields.
  app.addContentTypeParser('application/x-www-form-urlencoded', async () => null);
  app.setErrorHandler<FastifyError>((error, request, reply) => {
    const status = error.statusCode ?? 500;
    if (status === 500) console.error(error);
    return reply
      .code(status)
      .type(HTML)
      .send(errorPage(userOf(request), status));
  });

  app.get('/', { preHandler: guard('article:read') }, async (request, reply) => {
    const user = userOf(request);
    const { can } = await permissions.for(user);
    const shown = await articles.find(can('article:preview') ? {} : { published: true }, {
      orderBy: { id: 'asc' },
    });
    return reply.type(HTML).send(articlesPage(user, shown, can('article:publish')));
  });

  app.post<{ Params: { id: string; action: string } }>(
    '/articles/:id(^\\d{1,9})/:action(^publish$|^withdraw$)',
    { preHandler: guard('article:publish', { consistency: 'strict' }) },
    async (request, reply) => {
      await db.transaction(async () => {
        const article = await articles.findOne(Number(request.params.id));
        if (!article) throw httpError(404, 'There is no such article.');
        article.published = request.params.action === 'publish';
      });
      return reply.redirect(`/?as=${encodeURIComponent(userOf(request))}`, 303);
    },
  );

  app.get('/meter', { preHandler: guard('admin:manage') }, async () => readMeter());
  app.get('/style.css', (_request, reply) => reply.type('text/css').send(style));

  await app.listen({ host: '127.0.0.1', port: 0 });
  return app.server;
});
