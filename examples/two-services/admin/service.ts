// The Express service: the admin page and the routes behind it.
import { once } from 'node:events';
import { fileURLToPath } from 'node:url';
import express, { type ErrorRequestHandler } from 'express';
import { LeaseholdError } from 'leasehold';
import { createGuard, requestScope } from 'leasehold/express';
import { refuseOtherSites, SAFE_HEADERS } from '../shared/browser-safety.ts';
import { startMeter } from '../shared/meter.ts';
import { runService } from '../shared/service-process.ts';
import { policyRoutes } from './policy-routes.ts';
import { signIn, userOf } from './sign-in.ts';

const articlesUrl = process.env.ARTICLES_URL!;
const pathOf = (name: string) => fileURLToPath(new URL(name, import.meta.url));

function statusOf(error: { statusCode?: number }): number {
  if (!(error instanceof LeaseholdError)) return error.statusCode ?? 500;
  if (error.code === 'UNAVAILABLE' || error.code === 'CLOSED') return 503;
  return /^(INVALID|UNKNOWN)_/.test(error.code) ? 400 : 500;
}

const sendError: ErrorRequestHandler = (error, _request, response, _next) => {
  const status = statusOf(error);
  if (status === 500) console.error(error);
  response.status(status).json({ message: status < 500 ? error.message : 'The service could not do that.' });
};

async function readArticlesMeter(user: string): Promise<unknown> {
  const url = `${articlesUrl}/meter?${new URLSearchParams({ as: user })}`;
  const reply = await fetch(url, { signal: AbortSignal.timeout(2000) });
  return reply.ok ? reply.json() : Promise.reject(new Error(await reply.text()));
}

await runService(async (connection) => {
  const guard = createGuard(connection.permissions, { user: userOf });
  const readMeter = startMeter(connection, 'Admin', 'Express');

  const app = express().disable('x-powered-by');
  app.use((request, response, next) => {
    response.set(SAFE_HEADERS);
    refuseOtherSites(request);
    next();
  });
  app.use(express.static(pathOf('public')));
  app.get('/style.css', (_request, response) =>
    response.sendFile('style.css', { root: pathOf('../shared') }),
  );
  app.use(requestScope(connection.db), express.json(), signIn);

  app.use('/api', guard('admin:manage', { consistency: 'strict' }), policyRoutes(connection));
  app.get('/api/services', async (request, response) => {
    const articles = await readArticlesMeter(userOf(request)!).catch(() => ({
      name: 'Articles',
      isSilent: true,
    }));
    response.json({ articlesUrl, meters: [readMeter(), articles] });
  });
  app.use(sendError);

  const server = app.listen(0, '127.0.0.1');
  await once(server, 'listening');
  return server;
});
