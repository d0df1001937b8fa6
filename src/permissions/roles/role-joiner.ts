import { setImmediate } from 'node:timers/promises';
import type { CacheContext } from '../../../cache/reading/context.ts';
import type { Admission, Join, Joiner, Served } from '../../../cache/reading/definition.ts';
import { ignore } from '../../../cache/support/deferred.ts';
import { detached } from '../../../cache/support/detached.ts';
import { now, until } from '../../../cache/support/time.ts';
import type { Tag } from '../../../cache/tags.ts';
import type { RoleSource } from '../backend.ts';
import { isComplete, type RoleState, setOf, type UserGrants } from '../grants.ts';
import type { SharedRole, SharedRoles } from './shared-roles.ts';

/** The share of `timeoutMs` that a check waits for roles. It needs the rest if it must read for itself after all. */
const PATIENCE_SHARE = 0.4;
/** A reading also takes other roles that have changed, up to this many in all, since one edit can change many. */
const ROLES_AT_ONCE = 1000;
/** Those that nobody waits for stop at this share of the largest entry, so that they push out little. */
const UNASKED_SHARE = 0.25;
/** They also stop at this size, so that they add little to the wait of those who asked. */
const UNASKED_BYTES = 256 * 1024;

interface Reading {
  readonly roles: Set<SharedRole>;
  /** Neither rejects. `waited` also resolves when a check has waited long enough. */
  readonly ended: Promise<void>;
  readonly waited: Promise<void>;
}

/**
 * Keeps every join of a cached user and the shared roles within one committed state (P5).
 *
 * A load can see commits that the feed has not applied, so what it read may be newer than what is cached.
 * There are two ways in. By proof: a catch-up sent after the load has been applied, and changed none of its tags.
 * What it read is then the feed's own state, like all else that is proven and live. By content: the user
 * comes with the roles of its own state, or their digests, and the shared ones are equal or had no user yet. The join
 * is then that state, and is recent if no change to the roles was applied meanwhile, or for digests if they are proven.
 * A role that has users changes only by proof, which covers those who came by content before.
 */
export class RoleJoiner implements Joiner<UserGrants> {
  readonly #context: CacheContext;
  readonly #roles: SharedRoles;
  readonly #source: RoleSource;
  readonly #readings = new Map<SharedRole, Reading>();
  #next: Reading | undefined;
  /** Counts the ends of loads. Those up to `#provenUpTo` have been followed by a catch-up. */
  #loads = 0;
  #provenUpTo = 0;

  constructor(context: CacheContext, roles: SharedRoles, source: RoleSource) {
    this.#context = context;
    this.#roles = roles;
    this.#source = source;
  }

  /** Resolves to whether the feed has got as far as every load that has ended. */
  catchUp(): Promise<boolean> {
    return this.#context.freshness.proveStrict();
  }

  begin(loaded: readonly UserGrants[], openedAt: number): Join<UserGrants> {
    const readAt = ++this.#loads;
    // Merely holding their roles during the load would push out others' entries.
    const tooLarge = new Set(loaded.filter((grants) => this.#roles.areTooMany(grants)));
    const users = loaded.filter((grants) => !tooLarge.has(grants));
    const names = new Set<string>();
    for (const grants of users) for (const { role } of grants) if (role !== undefined) names.add(role);
    const held = [...names].map((name) => this.#roles.hold(name));
    const needsProof =
      !this.#source.whyUntrackable() && !users.every((grants) => this.#matches(grants, openedAt, readAt));
    const refreshed = needsProof ? this.#refresh(held, true) : undefined;
    return {
      // Users who came with their roles can be answered without the shared ones.
      ready: needsProof
        ? Promise.resolve(users.every(isComplete) || refreshed).then(() => this.#prove(readAt))
        : undefined,
      admit: (grants, isCurrent) =>
        tooLarge.has(grants)
          ? { kept: grants, refusal: 'too-large', answer: grants, mayBeOld: isComplete(grants) }
          : this.#admit(grants, isCurrent, openedAt, readAt),
      end: () => held.forEach((role) => this.#roles.release(role)),
    };
  }

  /** Reads those of a cached user's roles that have changed, if any have. It never rejects, and may not succeed. */
  refresh(grants: UserGrants): Promise<unknown> | undefined {
    return this.#refresh(this.#roles.namedIn(grants), false);
  }

  /** Resolves when the readings of these roles that are under way have ended, however long that takes. */
  readingsOf(grants: UserGrants): Promise<unknown> {
    return Promise.all(this.#roles.namedIn(grants).map((role) => this.#readings.get(role)?.ended));
  }

  served(grants: UserGrants): Served<UserGrants> | undefined {
    const roles = this.#roles.namedIn(grants);
    if (!roles.every((role) => this.#roles.isLive(role))) return undefined;
    const readAt = roles.map((role) => role.readAt);
    const joined = this.#join(grants);
    return {
      isCurrent: () => roles.every((role, at) => this.#roles.isLive(role) && role.readAt === readAt[at]),
      equals: (fresh) => isSameGrants(joined, fresh),
      distrust: () => roles.forEach((role) => this.#roles.distrust(role)),
    };
  }

  #admit(grants: UserGrants, isCurrent: boolean, openedAt: number, readAt: number): Admission<UserGrants> {
    if (this.#matches(grants, openedAt, readAt))
      return {
        kept: this.#named(grants),
        answer: isCurrent && !isComplete(grants) ? this.#join(grants) : grants,
      };

    const roles = this.#roles.namedIn(grants);
    const live = roles.filter((role) => this.#roles.isLive(role));
    const isProven = readAt <= this.#provenUpTo && live.every((role) => role.readAt <= this.#provenUpTo);
    if (isProven && isCurrent && live.length === roles.length)
      return { kept: this.#named(grants), answer: this.#join(grants) };
    const refusal = this.#source.whyUntrackable() ?? (isProven ? undefined : 'unproven');
    return { kept: this.#named(grants), refusal, answer: grants, mayBeOld: isComplete(grants) };
  }

  /** Whether the shared roles are those that were read with this user. A role with no users yet is made so. */
  #matches(grants: UserGrants, openedAt: number, readAt: number): boolean {
    return grants.every((holding) => {
      if (holding.role === undefined) return true;
      const { state, digest } = holding;
      const role = this.#roles.get(holding.role);
      // A role can change and change back, so equal grants alone do not show that the user's state is recent.
      if (!state)
        return (
          digest !== undefined && role.readAt <= this.#provenUpTo && digest === this.#roles.digestOf(role)
        );
      if (this.#context.fence.position !== openedAt && !this.#tagsIfCurrent(state, openedAt)) return false;
      if (!role.hasUsers) this.#install(role, state, openedAt, readAt);
      if (!this.#roles.isLive(role) || role.text !== state.set) return false;
      // The next comparison then reads no character.
      state.set = role.text;
      return true;
    });
  }

  #install(role: SharedRole, state: RoleState, openedAt: number, readAt: number): void {
    if (role.holders === 0 || this.#roles.isLive(role)) return;
    const tags = this.#tagsIfCurrent(state, openedAt);
    if (tags) this.#roles.install(role, state.set, tags, readAt);
  }

  /** Undefined if a change to the role has been applied since its load began, or could not be seen. */
  #tagsIfCurrent(state: RoleState, openedAt: number): Tag[] | undefined {
    const { tables, fence } = this.#context;
    const tags = tables.tagsFor(state.dependencies);
    return typeof tags !== 'string' && fence.overtakenAt(openedAt, tags) === Infinity ? tags : undefined;
  }

  async #prove(readAt: number): Promise<boolean> {
    const upTo = this.#loads;
    if (readAt > this.#provenUpTo && (await this.catchUp()))
      this.#provenUpTo = Math.max(this.#provenUpTo, upTo);
    return readAt <= this.#provenUpTo;
  }

  /** A load sits out a reading that it has a part in sending, as it would its own statement. */
  #refresh(roles: readonly SharedRole[], isLoad: boolean): Promise<unknown> | undefined {
    const waits: Promise<void>[] = [];
    for (const role of roles) {
      if (this.#roles.isLive(role)) continue;
      const reading = this.#readings.get(role) ?? this.#enlist(role, (this.#next ??= this.#schedule()));
      const wait = isLoad && reading === this.#next ? reading.ended : reading.waited;
      if (!waits.includes(wait)) waits.push(wait);
    }
    return waits.length > 1 ? Promise.all(waits) : waits[0];
  }

  #enlist(role: SharedRole, reading: Reading): Reading {
    role.wasTried = true;
    reading.roles.add(role);
    this.#readings.set(role, reading);
    return reading;
  }

  /** It goes by their last sizes. One that has since made a reading fail, or was too large to keep, must be asked for. */
  #enlistUnasked(reading: Reading, spareBytes: number): void {
    for (const role of this.#roles.all()) {
      if (reading.roles.size >= ROLES_AT_ONCE) return;
      if (
        role.wasTried ||
        this.#readings.has(role) ||
        role.text.length > spareBytes ||
        this.#roles.isLive(role)
      )
        continue;
      spareBytes -= role.text.length;
      this.#enlist(role, reading);
    }
  }

  /** All who ask in one turn of the event loop share a statement, a catch-up and a timer. */
  #schedule(): Reading {
    return detached(() => {
      const ended = setImmediate()
        .then(() => this.#read(reading))
        .catch(ignore);
      const waited = until(now() + this.#context.timeoutMs * PATIENCE_SHARE, ended).catch(ignore);
      const reading: Reading = { roles: new Set(), ended, waited };
      return reading;
    });
  }

  async #read(reading: Reading): Promise<void> {
    const { fence, memory } = this.#context;
    const asked = new Set(reading.roles);
    this.#next = undefined;
    let spareBytes = memory.maxEntryBytes * UNASKED_SHARE;
    this.#enlistUnasked(reading, Math.min(UNASKED_BYTES, spareBytes));
    // Users may join a live role by content after our catch-up is sent. So only one that stays stale is replaced.
    const stale = [...reading.roles].filter((role) => !this.#roles.isLive(role));
    const lastReadAt = stale.map((role) => role.readAt);
    const openedAt = fence.open();
    try {
      const stateOf = await this.#source.read(stale.map(({ name }) => name));
      const readAt = ++this.#loads;
      if (!(await this.#prove(readAt))) return;
      stale.forEach((role, at) => {
        if (role.readAt !== lastReadAt[at] || (spareBytes <= 0 && !asked.has(role))) return;
        const state = stateOf(role.name);
        spareBytes -= state.set.length;
        // One that has outgrown an entry stays stale, and its users are read with it each time.
        if (!role.hasUsers || state.set.length <= memory.maxEntryBytes)
          this.#install(role, state, openedAt, readAt);
      });
      memory.trim();
    } finally {
      fence.close(openedAt);
      for (const role of reading.roles) this.#readings.delete(role);
    }
  }

  /** As it is cached. */
  #named(grants: UserGrants): UserGrants {
    return grants.map((holding) => {
      if (holding.role === undefined) return holding;
      const { name, everywhere } = this.#roles.get(holding.role);
      return holding.tenant === null ? everywhere : { role: name, tenant: holding.tenant };
    });
  }

  #join(grants: UserGrants): UserGrants {
    return grants.map((holding) =>
      holding.role === undefined
        ? holding
        : { set: this.#roles.get(holding.role).text, tenant: holding.tenant },
    );
  }
}

function isSameGrants(a: UserGrants, b: UserGrants): boolean {
  return (
    a.length === b.length &&
    a.every((one, at) => one.tenant === b[at]!.tenant && setOf(one) === setOf(b[at]!))
  );
}
