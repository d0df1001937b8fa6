import { RequestContext, Utils, wrap } from '@mikro-orm/core';
import type { EntityManager } from '@mikro-orm/postgresql';
import { LeaseholdError } from '../../cache/errors.ts';
import { getOrCreate } from '../../cache/support/maps.ts';
import type { Fields } from '../orm/types.ts';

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
      'that outlived it. Await the work inside, or give it a scope of its own with db.scope(). ' +
      'If this is a lazy relation, populate it when you read the entity.',
  );
}

export function readOnlyError(what = 'scope', cause?: unknown): LeaseholdError {
  return new LeaseholdError(
    'READ_ONLY',
    `This ${what} is read-only. Make the write through one that is not.`,
    cause === undefined ? undefined : { cause },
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

export const refuseWrites: (em: EntityManager) => void = guard({
  ...refusals(SYNCHRONOUS_WRITES, ASYNCHRONOUS_WRITES, readOnlyError),
  // Populating a one-to-many collection passes the list of its items to persist().
  persist(this: EntityManager, entities: unknown): EntityManager {
    if (Array.isArray(entities) && entities.every(hasKey)) return this;
    throw readOnlyError();
  },
  // The flush that a flush mode asks for before a query.
  tryFlush: () => Promise.resolve(),
});

function hasKey(entity: unknown): boolean {
  return Utils.isEntity(entity) && wrap(entity as Fields, true).hasPrimaryKey();
}

/** By default MikroORM flushes before a query that pending changes could affect. Outside a transaction that commits. */
export function autoFlushOnlyInTransactions(em: EntityManager): void {
  Object.assign(em, { tryFlush });
}

async function tryFlush(
  this: EntityManager,
  entity: unknown,
  options: { flushMode?: unknown },
): Promise<void> {
  if (this.isInTransaction() || options.flushMode)
    await Object.getPrototypeOf(this).tryFlush.call(this, entity, options);
}

/** Loaded entities stay readable and editable. Only what could reach the database is refused. */
export const refuseUse: (em: EntityManager) => void = guard({
  ...refusals(
    // The last three are what orm.em and a lazy relation call on the ambient EntityManager before any query.
    ['remove', 'create', 'getKysely', 'prepareOptions', 'getAbortOptions', 'getConnection'],
    [
      ...ASYNCHRONOUS_WRITES,
      'find',
      'findOne',
      'count',
      'populate',
      'refresh',
      'execute',
      'transactional',
      'begin',
    ],
    scopeEnded,
  ),
  // Collection.add() passes a list to persist(). Only in work that outlived the scope is it meant to be saved here.
  persist(this: EntityManager, entities: unknown): EntityManager {
    if (Array.isArray(entities) && RequestContext.getEntityManager(this.name) !== this) return this;
    throw scopeEnded();
  },
  // Without this it would resolve to whichever scope is ambient, and work on another request's entities.
  getContext(this: EntityManager): EntityManager {
    return this;
  },
});
