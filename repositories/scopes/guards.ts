import type { EntityManager } from '@mikro-orm/postgresql';
import { LeaseholdError } from '../../cache/errors.ts';
import { getOrCreate } from '../../cache/support/maps.ts';

const SYNCHRONOUS_WRITES = ['persist', 'remove', 'create', 'assign', 'getKysely'] as const;
const ASYNCHRONOUS_WRITES = [
  'flush',
  'insert',
  'insertMany',
  'upsert',
  'upsertMany',
  'nativeUpdate',
  'nativeDelete',
  'clone',
] as const;

export type ReadOnlyEntityManager = Omit<
  EntityManager,
  (typeof SYNCHRONOUS_WRITES)[number] | (typeof ASYNCHRONOUS_WRITES)[number]
>;

export function scopeEnded(what: 'scope' | 'transaction' = 'scope'): LeaseholdError {
  return new LeaseholdError(
    'SCOPE_ENDED',
    `This ${what} has already ended. The usual cause is a promise that nobody awaited, or a timer or callback ` +
      'that outlived it. Await the work inside, or give it a scope of its own with db.scope().',
  );
}

export function readOnlyError(what = 'scope'): LeaseholdError {
  return new LeaseholdError(
    'READ_ONLY',
    `This ${what} is read-only. Make the write through one that is not.`,
  );
}

function refusals(
  synchronous: readonly string[],
  asynchronous: readonly string[],
  error: () => Error,
): object {
  const raise = (): never => {
    throw error();
  };
  return Object.fromEntries([
    ...synchronous.map((name) => [name, raise]),
    ...asynchronous.map((name) => [name, () => Promise.reject(error())]),
  ]);
}

/** Swapping the prototype of one EntityManager leaves its class, and so its forks, as they were. */
function guard(methods: object): (em: EntityManager) => void {
  const prototypes = new WeakMap<object, object>();
  return (em) => {
    const base = Object.getPrototypeOf(em) as object;
    Object.setPrototypeOf(
      em,
      getOrCreate(prototypes, base, () => Object.assign(Object.create(base) as object, methods)),
    );
  };
}

export const refuseWrites: (em: EntityManager) => void = guard(
  refusals(SYNCHRONOUS_WRITES, ASYNCHRONOUS_WRITES, readOnlyError),
);

/** Loaded entities stay readable and editable. Only what could reach the database is refused. */
export const refuseUse: (em: EntityManager) => void = guard({
  ...refusals(
    // The last three are what orm.em and a lazy relation call on the ambient EntityManager before any query.
    ['persist', 'remove', 'create', 'getKysely', 'prepareOptions', 'getAbortOptions', 'getConnection'],
    [...ASYNCHRONOUS_WRITES, 'find', 'findOne', 'count', 'populate', 'execute', 'transactional', 'begin'],
    scopeEnded,
  ),
  // Without this it would resolve to whichever scope is ambient, and work on another request's entities.
  getContext(this: EntityManager): EntityManager {
    return this;
  },
});
