import type { Untrackable } from '../freshness/watched-tables.ts';
import type { Packer } from '../memory/memory-tier.ts';
import type { Dependency } from '../tags.ts';

export type Consistency = 'bounded' | 'strict' | 'bypass';

/** Why a read was not served from the cache, or its result not kept there. */
export type BypassReason =
  | Untrackable
  | 'requested'
  | 'unproven'
  | 'transaction'
  | 'locking'
  | 'session-context'
  | 'untrackable-sql'
  | 'no-dependencies'
  | 'not-plain-data'
  | 'too-large'
  | 'overtaken';

export interface Loaded<Value> {
  readonly value: Value;
  readonly dependencies: readonly Dependency[];
  /** When the value ends with no write, in milliseconds by the database's clock. */
  readonly validUntil?: number;
}

/** One kind of cached thing: permissions, one repository's statements, one `db.query`. */
export interface CacheDefinition<Key, Value> {
  readonly name: string;
  /**
   * Reads committed state from the primary, and returns one result for each key.
   * `signal` aborts when nobody waits any longer. The keys of a batch that fails or is slow are loaded again in parts.
   * Without `forCache` the results go to the callers as they are, and not by way of the `joiner`.
   */
  load(keys: readonly Key[], signal: AbortSignal, forCache: boolean): Promise<readonly Loaded<Value>[]>;
  /** Keys of the same batch may be loaded together. A key with none is loaded alone. */
  batchOf?(key: Key): string | undefined;
  /** The bytes that a value takes; Infinity for one that two callers cannot safely share. */
  measure(value: Value): number;
  /** Its entries give way to all others until they have been hit. */
  readonly hasOneOffs?: boolean;
  /** Nobody chose these reads for caching one by one. They stay out of Redis, and no warning is given about them. */
  readonly isUnasked?: boolean;
  readonly packer?: Packer<Value>;
  readonly joiner?: Joiner<Value> | undefined;
  /** Without this, entries stay out of Redis. */
  readonly sharing?: Sharing<Value>;
}

export interface Sharing<Value> {
  /** Differs between two versions of the code whenever their values could. */
  readonly shape: string;
  encode(value: Value): unknown;
  decode(data: unknown): Value;
}

export function sharedAsIs<Value>(shape: string): Sharing<Value> {
  return { shape, encode: (value) => value, decode: (data) => data as Value };
}

/** For values that name shared parts, which are loaded and go stale by themselves: a user's roles. */
export interface Joiner<Value> {
  /** Called between a load and its store. The fence stays open at `openedAt` until `end`. */
  begin(values: readonly Value[], openedAt: number): Join<Value>;
  /** For the audit. Undefined while a part of this cached value is stale. */
  served(value: Value): Served<Value> | undefined;
}

export interface Join<Value> {
  /** What the store must wait for, if anything. It never rejects. */
  readonly ready: Promise<unknown> | undefined;
  /** `isCurrent` means that it has not expired, and no change to its own tags has been applied since `openedAt`. */
  admit(value: Value, isCurrent: boolean): Admission<Value>;
  end(): void;
}

export interface Admission<Value> {
  /** What to store, unless there is a `refusal`. */
  readonly kept: Value;
  readonly refusal?: BypassReason | undefined;
  /** What the load's callers get. */
  readonly answer: Value;
  /** The answer may lack a change to a part, so it is only for those who asked before the load began. */
  readonly mayBeOld?: boolean;
}

/** A cached value together with its parts, as they were at one moment. */
export interface Served<Value> {
  /** Whether the parts are still the same, and live. */
  isCurrent(): boolean;
  equals(fresh: Value): boolean;
  /** Has the parts loaded again. */
  distrust(): void;
}
