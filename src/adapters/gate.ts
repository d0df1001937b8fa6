import { LeaseholdError } from '../../cache/errors.ts';
import { checkConsistency } from '../../cache/reading/consistency.ts';
import type { Consistency } from '../../cache/reading/definition.ts';
import { invalidOption } from '../../cache/settings.ts';
import { coreOf } from '../../repositories/core-access.ts';
import type { Leasehold } from '../../repositories/leasehold.ts';
import { ONE_OBJECT, refuseUnreadOptions, takeArguments } from '../permissions/arguments.ts';
import type { PermissionChecks } from '../permissions/checks.ts';
import { idText, isCheckable, type UserId } from '../permissions/names.ts';
import { failRequest, Refusal } from './refusal.ts';

export interface RouteOptions<Request> {
  /** How fresh this check must be. Default `'bounded'`, or that of `db.withConsistency`. */
  consistency?: Consistency | undefined;
  /** In place of the guard's own `tenant`. `null` checks with no tenant. */
  tenant?: ((request: Request) => unknown) | null | undefined;
}

export interface GuardOptions<Request> {
  /** The id of the user whom your authentication has found. With none, the answer is 401. */
  user: (request: Request) => UserId | null | undefined | Promise<UserId | null | undefined>;
  /** The tenant of each check, or a promise of it. When it gives anything but an id, the answer is 403. */
  tenant?: ((request: Request) => unknown) | undefined;
}

/** Resolves if the request may go on, and rejects with an Error if not. */
export type Admission<Request> = (request: Request) => Promise<void>;

export type Gate<Request> = (permission: string, route?: RouteOptions<never>) => Admission<Request>;

/** The decision behind every framework's guard. Mistakes in a route's definition are refused at start-up. */
export function createGate<Request>(
  permissions: PermissionChecks<never>,
  options: GuardOptions<Request>,
): Gate<Request> {
  if (typeof permissions?.can !== 'function') {
    throw new LeaseholdError('INVALID_ARGUMENT', 'A guard needs the awaited result of createPermissions().');
  }
  if (typeof options?.user !== 'function')
    throw invalidOption('user', "a function that returns a request's user id");
  refuseUnreadOptions(options, ['user', 'tenant']);
  checkTenantOption(options.tenant);
  const { user: userOf, tenant: usualTenantOf } = options;

  return (...given) => {
    const [permission, route = {}] = routeArguments(given);
    if (!isCheckable(permission)) {
      throw new LeaseholdError(
        'INVALID_ARGUMENT',
        'A guard takes one permission name. For several, use several guards.',
      );
    }
    refuseUnreadOptions(route, ['consistency', 'tenant']);
    checkTenantOption(route.tenant);
    const consistency = route.consistency === undefined ? undefined : checkConsistency(route.consistency);
    const { tenant: tenantOf = usualTenantOf } = route as RouteOptions<Request>;

    async function admit(request: Request): Promise<void> {
      const user = await userOf(request);
      if (user == null || user === '') throw new Refusal(401);
      const tenant = tenantOf ? idText(await tenantOf(request)) : null;
      // A check with no tenant in its place would skip that tenant's denies.
      if (tenant === undefined) throw new Refusal(403);
      if (!(await permissions.can(user, permission as never, { tenant, consistency })))
        throw new Refusal(403);
    }
    return (request) => admit(request).catch(failRequest);
  };
}

/** What a route's guard was given, in any framework. */
export function routeArguments(given: ArrayLike<unknown>): Parameters<Gate<never>> {
  return takeArguments(given, 2, ONE_OBJECT) as Parameters<Gate<never>>;
}

/** Admits a request once this process has seen every earlier commit. */
export function admitWhenSynced(db: Leasehold): () => Promise<void> {
  const { engine } = coreOf(db);
  return () => engine.sync().catch(failRequest);
}

function checkTenantOption(tenant: unknown): void {
  if (tenant != null && typeof tenant !== 'function') {
    throw invalidOption('tenant', "a function that returns a request's tenant");
  }
}
