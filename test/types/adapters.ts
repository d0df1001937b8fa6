import { Get, UseGuards } from '@nestjs/common';
import express from 'express';
import fastify, { type FastifyRequest } from 'fastify';
import { Repository } from 'leasehold';
import * as forExpress from 'leasehold/express';
import * as forFastify from 'leasehold/fastify';
import {
  InjectCachedRepository,
  LeaseholdModule,
  PermissionGuard,
  RequirePermission,
  StrictReads,
} from 'leasehold/nestjs';
import type { PermissionChecks, Permissions } from 'leasehold/permissions';

type Name = 'article:read' | 'article:edit';
declare const typed: Permissions<Name>;
declare const fromSource: PermissionChecks<Name>;

const expressGuard = forExpress.createGuard(typed, { user: async (request) => request.get('x-user') });
express()
  .use(forExpress.requestScope(db))
  .get(
    '/:org/:slug',
    forExpress.strictReads(db),
    expressGuard('article:edit', { consistency: 'strict', tenant: (request) => request.params.org }),
    (request, response) => response.json(request.params.slug satisfies string),
  );
// @ts-expect-error A misspelt name.
expressGuard('article:edti');
// @ts-expect-error A tenant comes from the request.
expressGuard('article:edit', { tenant: 'acme' });
// @ts-expect-error The user's id is wanted, not the user.
forExpress.createGuard(typed, { user: () => ({ id: 1 }) });

interface InOrg {
  Params: { org: string };
}
const fastifyGuard = forFastify.createGuard(fromSource, { user: (request) => request.ip });
const inOrg = fastifyGuard('article:read', {
  tenant: (request: FastifyRequest<InOrg>) => request.params.org,
});
fastify()
  .addHook('onRequest', forFastify.requestScope(db))
  .addHook('onRequest', fastifyGuard('article:read', { tenant: (request) => request.hostname }))
  .get<InOrg>('/:org', { preHandler: [forFastify.strictReads(db), inOrg] }, (request) => request.params.org);
fastify({ http2: true })
  .addHook('onRequest', forFastify.requestScope(db))
  .get('/', { onRequest: fastifyGuard('article:read') }, (request) => request.raw.stream.id);
// @ts-expect-error A misspelt name.
fastifyGuard('article:raed');

const Requires = RequirePermission<Name>;
@Requires('article:read', { tenant: (request: express.Request) => request.params.org })
@StrictReads()
export class Articles {
  constructor(@InjectCachedRepository(Article) readonly articles: Repository<Article>) {}

  @Get()
  @UseGuards(PermissionGuard<Name>('article:edit'))
  // @ts-expect-error A misspelt name.
  @Requires('article:edti')
  list() {}
}

class ArticleRepository extends Repository<Article> {}
LeaseholdModule.forFeature([Author, { entity: Article, repository: ArticleRepository }]);
// @ts-expect-error A subclass must be a repository.
LeaseholdModule.forFeature([{ entity: Article, repository: Date }]);
LeaseholdModule.forRootAsync({
  inject: ['redis'],
  useFactory: (redis: string) => ({
    orm,
    redis,
    permissions: { user: (request: express.Request) => request.ip },
  }),
});
// @ts-expect-error Guards need to know the user.
LeaseholdModule.forRoot({ permissions: {} });
