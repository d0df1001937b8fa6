import type { CacheEngine } from '../../cache/engine.ts';
import type { DefaultConsistency } from '../../cache/reading/consistency.ts';
import type { BypassReason, Consistency } from '../../cache/reading/definition.ts';
import type { ReadThrough } from '../../cache/reading/read-through.ts';
import { isPlainObject } from '../../cache/support/plain-data.ts';
import { now } from '../../cache/support/time.ts';
import type { Core } from '../../repositories/core.ts';
import type { TransactionTracker } from '../../repositories/scopes/transaction-tracker.ts';
import type { ReadOptions } from '../../repositories/statements/read-options.ts';
import { ONE_OBJECT, refuseUnreadOptions, takeArguments } from './arguments.ts';
import type { Backend } from './backend.ts';
import { explain, type Explanation, NOBODY } from './explanation.ts';
import { isComplete, type UserGrants } from './grants.ts';
import {
  type Can,
  hitsFirst,
  type MemoryCheck,
  memoryCheck,
  type MemoryHit,
  memoryHit,
  NO,
  YES,
} from './hit-path.ts';
import { type Checker, checkerOfGrants } from './memory/checker.ts';
import { GrantSets } from './memory/grant-sets.ts';
import { measureUser, PackedUsers } from './memory/packed-users.ts';
import { idText, isCheckable, type TenantId, tenantText, type UserId } from './names.ts';
import { RoleJoiner } from './roles/role-joiner.ts';
import { SharedRoles } from './roles/shared-roles.ts';
import { grantSharing } from './sharing.ts';

export interface CheckOptions extends ReadOptions {
  /** Adds this tenant's grants and denies to those that hold everywhere. */
  tenant?: TenantId | null | undefined;
}

/** One user's grants at one moment. Keep it for a page, not for a session: it never changes. */
export interface UserPermissions<Name extends string = string> {
  can(permission: Name): boolean;
}

export interface PermissionChecks<Name extends string = string> {
  /** Whether the user exists, is not disabled, and has a grant that allows and none that denies. */
  can(userId: UserId | null | undefined, permission: Name, options?: CheckOptions): Promise<boolean>;
  /** The user's grants at this moment, for the many checks of one page. */
  for(userId: UserId | null | undefined, options?: CheckOptions): Promise<UserPermissions<Name>>;
  /** The decision, with the grants and role paths behind it. It always asks Postgres. */
  explain(userId: UserId | null | undefined, permission: Name, options?: CheckOptions): Promise<Explanation>;
}

/** The argument before a check's options, which a callback's index follows, and all after it. */
type Given = readonly unknown[];

export class Checks {
  readonly can: Can;
  readonly #hit: MemoryHit;
  readonly #fromMemory: MemoryCheck;
  readonly #engine: CacheEngine;
  readonly #tracker: TransactionTracker;
  readonly #backend: Backend;
  readonly #sets: GrantSets;
  readonly #packed: PackedUsers;
  readonly #joiner: RoleJoiner | undefined;
  readonly #cache: ReadThrough<string, UserGrants>;

  constructor({ engine, tracker }: Core, backend: Backend) {
    this.#engine = engine;
    this.#tracker = tracker;
    this.#backend = backend;
    this.#sets = new GrantSets(engine.memory);
    const roles = new SharedRoles(engine.memory, this.#sets);
    this.#packed = new PackedUsers(engine.memory, this.#sets, roles);
    this.#joiner = backend.roles && new RoleJoiner(engine, roles, backend.roles);
    this.#cache = engine.createCache<string, UserGrants>({
      name: backend.name,
      load: (users, signal, forCache) => backend.load(users, signal, forCache),
      batchOf: () => (backend.batches ? '' : undefined),
      measure: measureUser,
      packer: this.#packed,
      joiner: this.#joiner,
      sharing: grantSharing(backend.shape, roles),
    });
    this.#hit = memoryHit(engine, this.#cache, this.#packed);
    this.#fromMemory = memoryCheck(this.#hit, this.#packed);
    this.can = hitsFirst(this.#fromMemory, tracker, engine.consistency, this.#can.bind(this) as Can);
  }

  #can(userId: unknown, permission: string, options?: CheckOptions, ...surplus: unknown[]): Promise<boolean> {
    if (surplus.length > 0 || (options != null && !hasKnownNames(options)))
      return this.#canInFull(userId, permission, options, ...surplus);
    const tenant = options?.tenant ?? null;
    const consistency = options?.consistency ?? this.#engine.consistency.current;
    const user = typeof userId === 'string' ? userId : idText(userId);
    // A malformed id needs no test here: it was never stored, so it misses.
    const isRoutine =
      user !== undefined &&
      isCheckable(permission) &&
      (tenant === null || (typeof tenant === 'string' && idText(tenant) !== undefined)) &&
      (this.#tracker.openCount === 0 || !this.#tracker.find());
    if (isRoutine && consistency === 'strict') return this.#canStrictly(user, permission, tenant);
    if (!isRoutine || consistency !== 'bounded') return this.#canInFull(userId, permission, options);
    const allowed = this.#fromMemory(user, permission, tenant);
    if (allowed !== undefined) return allowed ? YES : NO;
    return this.#canAfterRoles(user, permission, tenant) ?? this.#canInFull(userId, permission, options);
  }

  /** For a cached user whose role has changed. Thousands may wait at once, so each takes one promise and no more. */
  #canAfterRoles(user: string, permission: string, tenant: string | null): Promise<boolean> | undefined {
    if (!this.#packed.has(this.#cache.prefix + user)) return undefined;
    const startedAt = now();
    const entry = this.#engine.freshness.allowsHit(startedAt) ? this.#cache.peek(user) : undefined;
    return (entry && this.#joiner?.refresh(entry.value as UserGrants))?.then(
      () =>
        this.#fromMemory(user, permission, tenant) ??
        this.#read(user, tenant, 'bounded', startedAt, true).then((check) => check(permission)),
    );
  }

  async #canStrictly(user: string, permission: string, tenant: string | null): Promise<boolean> {
    if (!this.#engine.isUsable || idText(user) === undefined)
      return this.#canInFull(user, permission, { tenant });
    const startedAt = now();
    const isProven = await this.#engine.freshness.proveStrict();
    const allowed = isProven ? this.#fromMemory(user, permission, tenant) : undefined;
    if (allowed !== undefined) return allowed;
    if (isProven) return (await this.#read(user, tenant, 'bounded', startedAt))(permission);
    return (await this.#readAlone(user, tenant, 'unproven', startedAt))(permission);
  }

  /** Apart from `can`, where the closure would cost every hit an allocation. */
  #canInFull(userId: unknown, permission: string, ...rest: unknown[]): Promise<boolean> {
    return this.#grantsOf(userId, [permission, ...rest]).then((grants) => grants.can(permission));
  }

  for(userId: unknown, ...rest: unknown[]): Promise<UserPermissions> {
    return this.#grantsOf(userId, [userId, ...rest]);
  }

  async #grantsOf(userId: unknown, given: Given): Promise<UserPermissions> {
    const { tenant, consistency } = optionsIn(given, this.#engine.consistency);
    this.#engine.assertUsable();
    const user = idText(userId);
    if (user === undefined || tenant === undefined) return snapshotOf(() => false);

    const transaction = this.#tracker.openCount === 0 ? undefined : this.#tracker.find();
    const slot = !transaction && consistency === 'bounded' ? this.#hit(user) : undefined;
    if (slot !== undefined) return snapshotOf(this.#packed.checker(slot, tenant));
    if (!transaction) return snapshotOf(await this.#read(user, tenant, consistency, now()));
    this.#cache.counters.bypass('transaction');
    return snapshotOf(checkerOfGrants(this.#sets, await this.#backend.loadInside(transaction, user), tenant));
  }

  /** It waits for roles at most once, so that no run of edits can keep a check from its answer. */
  async #read(
    user: string,
    tenant: string | null,
    consistency: Consistency,
    startedAt: number,
    hasWaited = false,
  ): Promise<Checker> {
    const cache = this.#cache;
    const grants = await cache.read(user, user, consistency, startedAt);
    if (cache.peek(user)?.value === grants) {
      let check = this.#cachedChecker(user, tenant);
      if (!check && !hasWaited && cache.peek(user)?.value === grants) {
        await this.#joiner?.refresh(grants);
        check = this.#cachedChecker(user, tenant);
      }
      if (check) return check;
    }
    if (isComplete(grants)) return checkerOfGrants(this.#sets, grants, tenant);
    const alone = this.#readAlone(user, tenant, 'overtaken', startedAt);
    if (cache.peek(user)?.value !== grants) return alone;
    // A reading that is only slow has a head start.
    const shared = this.#joiner?.readingsOf(grants).then(() => this.#cachedChecker(user, tenant) ?? alone);
    return Promise.race([alone, shared ?? alone]);
  }

  /** The user and the roles in one statement, with no part from the cache. */
  async #readAlone(
    user: string,
    tenant: string | null,
    reason: BypassReason,
    startedAt: number,
  ): Promise<Checker> {
    return checkerOfGrants(this.#sets, await this.#cache.bypass(user, user, reason, startedAt), tenant);
  }

  #cachedChecker(user: string, tenant: string | null): Checker | undefined {
    const slot = this.#packed.liveSlot(this.#cache.prefix + user, this.#engine.databaseTime());
    return slot === undefined ? undefined : this.#packed.checker(slot, tenant);
  }

  async explain(userId: unknown, permission: string, ...rest: unknown[]): Promise<Explanation> {
    const { tenant } = optionsIn([permission, ...rest], this.#engine.consistency);
    this.#engine.assertUsable();
    const user = idText(userId);
    const record = user === undefined ? NOBODY : await this.#backend.describe(this.#tracker.find(), user);
    return explain(
      record,
      isCheckable(permission) && tenant !== undefined ? permission : undefined,
      tenant ?? null,
    );
  }
}

/** The quick test of a hit. What fails it goes on to `optionsIn`. */
function hasKnownNames(options: unknown): boolean {
  if (!isPlainObject(options)) return false;
  for (const name of Object.getOwnPropertyNames(options))
    if (name !== 'tenant' && name !== 'consistency') return false;
  return true;
}

function optionsIn(
  given: Given,
  preset: DefaultConsistency,
): { tenant: string | null | undefined; consistency: Consistency } {
  const options = takeArguments(given, 2, ONE_OBJECT)[1] as CheckOptions | null | undefined;
  if (options != null) refuseUnreadOptions(options, ['tenant', 'consistency']);
  return { tenant: tenantText(options?.tenant), consistency: preset.resolve(options?.consistency) };
}

function snapshotOf(check: Checker): UserPermissions {
  let nextIndex = 0;
  return {
    can(permission: string): boolean {
      if (arguments.length > 1) {
        // Array.from(), groupBy() and iterators pass an index alone. Unlike a tenant's id, it counts up from zero.
        const index: unknown = arguments.length === 2 && arguments[1];
        if (index === 0 || index === nextIndex) nextIndex = index + 1;
        else takeArguments(arguments, 1, 'Pass the tenant to permissions.for().');
      }
      return isCheckable(permission) && check(permission);
    },
  };
}
