import { Collection, EntityLoader, UnitOfWork, WrappedEntity } from '@mikro-orm/core';
import { AbstractMigrator } from '@mikro-orm/core/migrations';
import { SqlEntityManager } from '@mikro-orm/postgresql';
import type { Methods } from './bound-entity-manager.ts';
import { override, undoAll } from './override.ts';
import type { Fields } from './types.ts';

type Around = <T>(work: () => T) => T;

/** MikroORM loads a reference or a collection for the first time by refreshing it. */
const FIRST_LOAD = Symbol('leasehold.firstLoad');

/** Whether a find's or a populate's options ask for the database's present rows. */
export function asksForCurrent(options: Fields | undefined): boolean {
  if (!options) return false;
  // One with `visited` is part of a populate, for which this was decided as a whole.
  const refreshes = options.refresh && !options.visited && !(FIRST_LOAD in options);
  const isBounded = options.consistency === undefined || options.consistency === 'bounded';
  return Boolean(refreshes || options.lockMode) || options.connectionType === 'write' || !isBounded;
}

/**
 * Puts `always` around the calls in which the ORM reads for its own writes, checks and migrations, and `onRequest`
 * around the populates that ask for current rows. It is on the classes, so it serves the whole process.
 */
export function markCurrentReads(always: Around, onRequest: Around): () => void {
  return undoAll([
    ...wrap(SqlEntityManager, ['refresh', 'lock', 'upsert', 'upsertMany'], always),
    ...wrap(UnitOfWork, ['commit'], always),
    ...wrap(AbstractMigrator, ['up', 'down', 'rollup', 'getExecuted', 'getPending'], always),
    ...wrap(Collection, ['loadCount'], always, ([given]) => given === true || asksForCurrent(Object(given))),
    ...wrap(EntityLoader, ['populate'], onRequest, (args) => asksForCurrent(args[3] as Fields | undefined)),
    markFirstLoads(WrappedEntity),
    markFirstLoads(Collection),
  ]);
}

function wrap(
  { prototype }: { prototype: object },
  names: readonly string[],
  around: Around,
  applies: (args: unknown[]) => boolean = () => true,
): (() => void)[] {
  return names.map((name) =>
    override(
      prototype as Methods,
      name,
      (original) =>
        function (this: unknown, ...args) {
          return applies(args) ? around(() => original.apply(this, args)) : original.apply(this, args);
        },
    ),
  );
}

function markFirstLoads({ prototype }: { prototype: object }): () => void {
  return override(
    prototype as Methods,
    'init',
    (original) =>
      function (this: unknown, given) {
        const options = given as Fields | undefined;
        const isFirst = !options?.refresh && !(this as { isInitialized(): boolean }).isInitialized();
        return original.call(this, isFirst ? { ...options, [FIRST_LOAD]: true } : options);
      },
  );
}
