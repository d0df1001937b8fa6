import type { EventEmitter } from 'node:events';
import type { FastifyRequest } from 'fastify';
import type { Leasehold } from '../../repositories/leasehold.ts';
import { NO_OPTIONS, ONE_OBJECT, takeArguments } from '../permissions/arguments.ts';
import type { PermissionChecks } from '../permissions/checks.ts';
import { admitWhenSynced, createGate, type GuardOptions, type RouteOptions } from './gate.ts';
import { type RawRequest, type RequestScopeOptions, scopeMiddleware } from './request-scope.ts';

export type { GuardOptions, RequestScopeOptions, RouteOptions };

/** It names no request type, so that it fits a route of any schema, type provider and HTTP version. */
type Hook = (request: object) => Promise<void>;

export type Guard<Name extends string = string> = <Request = FastifyRequest>(
  permission: Name,
  options?: RouteOptions<Request>,
) => Hook;

/** Gives each request a scope, until its response ends or its client leaves: `app.addHook('onRequest', requestScope(db))`. */
export function requestScope(
  db: Leasehold,
  options?: RequestScopeOptions,
): (request: { raw: RawRequest }, reply: { raw: EventEmitter }, done: () => void) => void {
  const [, given] = takeArguments(arguments, 2, ONE_OBJECT) as [Leasehold, typeof options];
  const enter = scopeMiddleware(db, given);
  return (request, reply, done) => enter(request.raw, reply.raw, done);
}

/** Returns `guard(permission)`, whose hook throws a 401, 403 or 503 to your error handler. */
export function createGuard<Name extends string>(
  permissions: PermissionChecks<Name>,
  options: GuardOptions<FastifyRequest>,
): Guard<Name> {
  takeArguments(arguments, 2, ONE_OBJECT);
  return createGate(permissions, options as GuardOptions<object>);
}

/** Every read and guard after this hook sees all that was committed before the request. */
export function strictReads(db: Leasehold): Hook {
  takeArguments(arguments, 1, NO_OPTIONS);
  return admitWhenSynced(db);
}
