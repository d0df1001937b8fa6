import { createHash } from 'node:crypto';
import type { HeldTags, MemoryTier } from '../../../cache/memory/memory-tier.ts';
import { hasChanged } from '../../../cache/memory/tag-index.ts';
import { ROLE_BYTES, TAG_BYTES, textBytes } from '../../../cache/support/sizes.ts';
import { ownKey } from '../../../cache/support/text.ts';
import type { Tag } from '../../../cache/tags.ts';
import type { HeldRole, UserGrants } from '../grants.ts';
import type { GrantSet, GrantSets } from '../memory/grant-sets.ts';

/** For its grants and its parents. */
const TAGS_OF_A_ROLE = 2;

export interface SharedRole {
  readonly name: string;
  /** One object for all who hold it in every tenant. */
  readonly everywhere: HeldRole;
  /** Cached users, and loads that are under way. */
  holders: number;
  /** Whether a cached user has ever held it. */
  hasUsers: boolean;
  text: string;
  /** What `text` counts against the memory bound until it is compiled. */
  reservedBytes: number;
  /** Of `text`, once it has been asked for. */
  digest: string | undefined;
  /** Undefined until it has been read. */
  tags: HeldTags | undefined;
  /** When `text` was read, by `RoleJoiner`'s count. No two readings of a role have the same. */
  readAt: number;
  /** Whether a reading has been sent for it since then. */
  wasTried: boolean;
  /** The memory tier's generation when its tags were last found unchanged. */
  liveAt: number;
  /** It follows `text` only when a user needs it, and that user is known not to be too large. */
  compiled: GrantSet | undefined;
}

/** What each role grants, once for all the users who hold it. `RoleJoiner` decides what may enter. */
export class SharedRoles {
  readonly #byName = new Map<string, SharedRole>();
  readonly #memory: MemoryTier;
  readonly #sets: GrantSets;

  constructor(memory: MemoryTier, sets: GrantSets) {
    this.#memory = memory;
    this.#sets = sets;
  }

  /** Only for a role that is held. */
  get(name: string): SharedRole {
    return this.#byName.get(name)!;
  }

  /** A role that is held in several tenants comes as often. */
  namedIn(grants: UserGrants): SharedRole[] {
    const roles: SharedRole[] = [];
    for (const { role } of grants) if (role !== undefined) roles.push(this.get(role));
    return roles;
  }

  /** Whether one user's roles are over the limit of an entry even with no grants. */
  areTooMany(grants: UserGrants): boolean {
    const most = this.#memory.maxEntryBytes / (ROLE_BYTES + TAGS_OF_A_ROLE * TAG_BYTES);
    return grants.length > most && new Set(grants.flatMap(({ role }) => role ?? [])).size > most;
  }

  all(): Iterable<SharedRole> {
    return this.#byName.values();
  }

  hold(name: string): SharedRole {
    const role = this.#byName.get(name) ?? this.#add(ownKey(name));
    role.holders++;
    return role;
  }

  release(role: SharedRole): void {
    if (--role.holders > 0) return;
    if (role.tags) this.#memory.releaseTags(role.tags);
    if (role.compiled) this.#sets.release(role.compiled);
    role.tags = role.compiled = undefined;
    this.#reserveText(role, 0);
    this.#byName.delete(role.name);
    this.#memory.reserve(-roleBytes(role.name));
  }

  /** Whether it has been read, and no change to it has been applied since. */
  isLive(role: SharedRole): boolean {
    if (!role.tags) return false;
    const { generation } = this.#memory;
    if (role.liveAt !== generation && role.tags.some(hasChanged)) return false;
    role.liveAt = generation;
    return true;
  }

  /** Only for a role that is not live, so that no user's row still counts on its old grants. */
  install(role: SharedRole, text: string, tags: readonly Tag[], readAt: number): void {
    if (role.tags) this.#memory.releaseTags(role.tags);
    role.tags = this.#memory.holdTags(tags);
    role.text = text === role.compiled?.text ? role.compiled.text : text;
    // A role with no users lasts only as long as its load.
    this.#reserveText(role, role.hasUsers && !this.isCompiled(role) ? textBytes(text) : 0);
    role.digest = undefined;
    role.readAt = readAt;
    role.wasTried = false;
  }

  /** Has it read again, though no change was announced. */
  distrust(role: SharedRole): void {
    if (role.tags) this.#memory.releaseTags(role.tags);
    role.tags = undefined;
    this.#memory.generation++;
  }

  /** Undefined unless the role is live. */
  digestOf(role: SharedRole): string | undefined {
    if (!this.isLive(role)) return undefined;
    return (role.digest ??= createHash('sha256').update(role.text, 'utf16le').digest('base64url'));
  }

  isCompiled(role: SharedRole): boolean {
    return role.compiled?.text === role.text;
  }

  compile(role: SharedRole): GrantSet {
    if (this.isCompiled(role)) return role.compiled!;
    // The new set first, so that the names which both have stay in place.
    const set = this.#sets.hold(role.text);
    if (role.compiled) this.#sets.release(role.compiled);
    role.text = set.text;
    this.#reserveText(role, 0);
    return (role.compiled = set);
  }

  #reserveText(role: SharedRole, bytes: number): void {
    this.#memory.reserve(bytes - role.reservedBytes);
    role.reservedBytes = bytes;
  }

  #add(name: string): SharedRole {
    const role: SharedRole = {
      name,
      everywhere: { role: name, tenant: null },
      holders: 0,
      hasUsers: false,
      text: '',
      reservedBytes: 0,
      digest: undefined,
      tags: undefined,
      readAt: 0,
      wasTried: false,
      liveAt: 0,
      compiled: undefined,
    };
    this.#byName.set(name, role);
    this.#memory.reserve(roleBytes(name));
    return role;
  }
}

/** Without its tags and its grants. */
export function roleBytes(name: string): number {
  return ROLE_BYTES + textBytes(name);
}
