import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Request } from 'express';
import type { Leasehold } from '../../repositories/leasehold.ts';
import { NO_OPTIONS, ONE_OBJECT, takeArguments } from '../permissions/arguments.ts';
import type { PermissionChecks } from '../permissions/checks.ts';
import { type Admission, admitWhenSynced, createGate, type GuardOptions, type RouteOptions } from './gate.ts';
import { type RequestScopeOptions, scopeMiddleware } from './request-scope.ts';

export type { GuardOptions, RequestScopeOptions, RouteOptions };

/** In Node's own types, which leave Express free to infer a route's parameters from its path. */
type Middleware = (
  request: IncomingMessage,
  response: ServerResponse,
  next: (error?: unknown) => void,
) => void;

export type Guard<Name extends string = string> = (
  permission: Name,
  options?: RouteOptions<Request>,
) => Middleware;

/** Gives each request a scope, until its response ends or its client leaves: `app.use(requestScope(db))`. */
export function requestScope(db: Leasehold, options?: RequestScopeOptions): Middleware {
  const [, given] = takeArguments(arguments, 2, ONE_OBJECT) as [Leasehold, typeof options];
  return scopeMiddleware(db, given);
}

/** Returns `guard(permission)`, whose middleware passes a 401, 403 or 503 to your error handler. */
export function createGuard<Name extends string>(
  permissions: PermissionChecks<Name>,
  options: GuardOptions<Request>,
): Guard<Name> {
  takeArguments(arguments, 2, ONE_OBJECT);
  const gate = createGate(permissions, options);
  return (...given) => asMiddleware(gate(...given));
}

/** Every read and guard after this middleware sees all that was committed before the request. */
export function strictReads(db: Leasehold): Middleware {
  takeArguments(arguments, 1, NO_OPTIONS);
  return asMiddleware(admitWhenSynced(db));
}

/** Express 4 ignores a returned promise. */
function asMiddleware(admit: Admission<Request>): Middleware {
  return (request, _response, next) => void admit(request as Request).then(() => next(), next);
}
