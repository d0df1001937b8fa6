// Closures, since V8 folds what they capture into the caller. Reading the same from fields costs a tenth of a hit.
import type { DefaultConsistency } from '../../cache/reading/consistency.ts';
import type { CacheContext } from '../../cache/reading/context.ts';
import type { ReadThrough } from '../../cache/reading/read-through.ts';
import { now } from '../../cache/support/time.ts';
import type { TransactionTracker } from '../../repositories/scopes/transaction-tracker.ts';
import type { UserGrants } from './grants.ts';
import type { PackedUsers } from './memory/packed-users.ts';
import { isCheckable } from './names.ts';

// A hit with no options allocates nothing. They are not frozen, because async hooks put an id on a promise that is awaited.
export const YES: Promise<boolean> = Promise.resolve(true);
export const NO: Promise<boolean> = Promise.resolve(false);

/** Undefined where memory has no answer, or may not give one. */
export type MemoryCheck = (user: string, permission: string, tenant: string | null) => boolean | undefined;

export type Can = (userId: unknown, permission: string, ...rest: unknown[]) => Promise<boolean>;

/** The slot of a user whom memory may answer for, which counts as a hit. */
export type MemoryHit = (user: string) => number | undefined;

export function memoryHit(
  { freshness, feed, auditRate }: CacheContext,
  { counters, prefix }: ReadThrough<string, UserGrants>,
  packed: PackedUsers,
): MemoryHit {
  // With the audit on, every hit takes the general path, where it is sampled.
  if (auditRate > 0) return () => undefined;
  return (user) => {
    const time = now();
    if (!freshness.allowsHit(time)) return undefined;
    const slot = packed.liveSlot(prefix === '' ? user : prefix + user, time + feed.clockOffsetMs);
    if (slot !== undefined) counters.hits++;
    return slot;
  };
}

export function memoryCheck(hit: MemoryHit, packed: PackedUsers): MemoryCheck {
  return (user, permission, tenant) => {
    const slot = hit(user);
    return slot === undefined ? undefined : packed.check(slot, permission, tenant);
  };
}

/** Answers a hit with no options by itself, and leaves every other call to `can`. */
export function hitsFirst(
  fromMemory: MemoryCheck,
  tracker: TransactionTracker,
  preset: DefaultConsistency,
  can: Can,
): Can {
  return function (userId, permission) {
    if (
      arguments.length === 2 &&
      typeof userId === 'string' &&
      isCheckable(permission) &&
      tracker.openCount === 0 &&
      preset.current === 'bounded'
    ) {
      const allowed = fromMemory(userId, permission, null);
      if (allowed !== undefined) return allowed ? YES : NO;
    }
    return Reflect.apply(can, undefined, arguments) as Promise<boolean>;
  };
}
