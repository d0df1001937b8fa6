import type { EventEmitter } from 'node:events';
import { detached } from '../../cache/support/detached.ts';
import { getOrCreate } from '../../cache/support/maps.ts';
import type { Core } from '../../repositories/core.ts';
import { coreOf } from '../../repositories/core-access.ts';
import type { Leasehold } from '../../repositories/leasehold.ts';
import type { ScopeHandle } from '../../repositories/scopes/scope-handle.ts';
import { refuseUnreadOptions } from '../permissions/arguments.ts';
import { bindListeners } from './bind-listeners.ts';
import { tokenCarrier, type TokenOption, type TokenRequest, type TokenResponse } from './token-carrier.ts';

/** What Node's HTTP/1 and HTTP/2 requests have in common. */
export interface RawRequest extends EventEmitter {
  readonly socket: { readonly destroyed: boolean };
}

export type ScopeMiddleware = (request: RawRequest, response: EventEmitter, next: () => void) => void;

const instances = new WeakMap<Leasehold, RequestScopes>();

export interface RequestScopeOptions {
  /** Has a client carry a token from each write to its next request, so that any instance shows it the write. */
  token?: TokenOption | undefined;
}

/** Runs the rest of a request in its scope. A request may pass through it more than once. */
export function scopeMiddleware(db: Leasehold, options?: RequestScopeOptions): ScopeMiddleware {
  const scopes = getOrCreate(instances, db, () => new RequestScopes(db));
  if (options != null) refuseUnreadOptions(options, ['token']);
  if (options?.token === undefined) return (request, response, next) => scopes.enter(request, response, next);
  const carry = tokenCarrier(coreOf(db).engine, options.token);
  return (request, response, next) =>
    scopes.enter(request, response, () => {
      const synced = carry(request as unknown as TokenRequest, response as unknown as TokenResponse);
      if (synced) void synced.then(() => next());
      else next();
    });
}

class RequestScopes {
  readonly #db: Leasehold;
  readonly #core: Core;
  readonly #opened = new WeakMap<RawRequest, ScopeHandle>();
  /** The request to which a scope, or an EntityManager that was joined, belongs. */
  readonly #owners = new WeakMap<object, RawRequest>();

  constructor(db: Leasehold) {
    this.#core = coreOf(db);
    this.#db = db;
  }

  enter(request: RawRequest, response: EventEmitter, next: () => void): void {
    const opened = this.#opened.get(request);
    if (!opened) {
      // A body's events come from the socket, so a parser that calls next() from one would leave the scope.
      bindListeners(request, () => this.#ambientOwner() === request);
      return this.#open(request, response).run(next);
    }
    const isCovered =
      this.#ambientOwner() === request &&
      this.#core.scopes.ambientIfUsed() !== this.#core.scopes.current()?.emIfUsed;
    // Another library has opened a RequestContext over ours, and its EntityManager is now the one in use.
    return isCovered ? this.#open(request, response).run(next) : this.#resume(request, next);
  }

  #resume<T>(request: RawRequest, work: () => T): T {
    return this.#ambientOwner() === request ? work() : this.#opened.get(request)!.run(work);
  }

  #open(request: RawRequest, response: EventEmitter): ScopeHandle {
    const { scopes } = this.#core;
    const open = (): ScopeHandle => this.#db.openScope({ join: true, onUnsaved: 'warn' });
    // A kept-alive socket or a shared session store can call us in the context of another request,
    // whose entities and filter parameters must not reach this one.
    const owner = this.#ambientOwner();
    const handle = owner === undefined || owner === request ? open() : detached(open);
    const scope = handle.run(() => scopes.current()!);
    this.#opened.set(request, handle);
    this.#owners.set(scope, request);
    if (scope.borrowed) this.#owners.set(scope.em, request);

    const { end } = handle;
    // The client may have left during earlier middleware, and then no event is still to come.
    if (request.socket.destroyed) end();
    else response.once('finish', end).once('close', end);
    return handle;
  }

  #ambientOwner(): RawRequest | undefined {
    const { scopes } = this.#core;
    for (let scope = scopes.current(); scope; scope = scope.parent) {
      const owner = this.#owners.get(scope);
      if (owner) return owner;
    }
    const em = scopes.ambientIfUsed();
    return em && this.#owners.get(em);
  }
}
