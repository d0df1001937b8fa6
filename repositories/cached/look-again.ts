import { Utils, wrap } from '@mikro-orm/core';
import type { EntityManager } from '@mikro-orm/postgresql';
import { isToMany } from '../orm/metadata.ts';
import { override } from '../orm/override.ts';
import type { Fields, Meta } from '../orm/types.ts';
import { changedProperties } from '../scopes/unsaved-changes.ts';

interface Factory {
  create(entity: unknown, data: Fields, options?: { refresh?: boolean }): unknown;
  mergeData(meta: Meta, entity: Fields, data: Fields, options?: object): void;
  hydrate(entity: Fields, meta: Meta, data: Fields, options: object): void;
}

/** Counts the reads that need one factory changed, since reads in one scope can overlap. */
const changedFactories = new WeakMap<Factory, { reads: number; readonly undos: (() => void)[] }>();

export function holdsEntities(em: EntityManager): boolean {
  return !em.getUnitOfWork().getIdentityMap()[Symbol.iterator]().next().done;
}

/**
 * Runs a read so that it brings the entities that the scope holds up to date, and keeps their unsaved edits.
 * MikroORM offers one or the other: `refresh` overwrites edits, and without it a held entity, a loaded
 * collection and a column that became null all stay as they were.
 */
export async function lookAgain<Options extends { filters?: unknown }>(
  em: EntityManager,
  options: Options,
  read: (options: Options) => Promise<unknown>,
): Promise<unknown> {
  const factory = em.getEntityFactory() as unknown as Factory;
  const changed = changedFactories.get(factory) ?? { reads: 0, undos: mergeAlways(em, factory) };
  changedFactories.set(factory, changed);
  changed.reads++;
  try {
    // Loading a collection again would drop its unsaved changes. Any `filters` option makes findOne ask all the same.
    return await read({ ...options, refresh: !hasEditedCollection(em), filters: options.filters ?? {} });
  } finally {
    if (--changed.reads === 0) {
      changedFactories.delete(factory);
      for (const undo of changed.undos) undo();
    }
  }
}

function hasEditedCollection(em: EntityManager): boolean {
  return [...em.getUnitOfWork().getIdentityMap()].some((entity) =>
    wrap(entity as Fields, true).__meta.relations.some((prop) => {
      const held = isToMany(prop) ? (entity as Fields)[prop.name] : undefined;
      return Utils.isCollection(held) && held.isDirty();
    }),
  );
}

function mergeAlways(em: EntityManager, factory: Factory): (() => void)[] {
  return [
    override(
      factory,
      'create',
      (create) => (entity, data, options) => create(entity, data, { ...options, refresh: false }),
    ),
    override(factory, 'mergeData', (mergeData) => (meta, entity, data, options = {}) => {
      const wrapped = wrap(entity, true);
      const original = wrapped.__originalEntityData as Fields | undefined;
      if (!wrapped.isInitialized() || !original) return mergeData(meta, entity, data, options);

      const edited = changedProperties(em, entity);
      const merged = { ...data };
      // With the newer version, the flush would overwrite a change that its edits were made without.
      if (edited.length > 0 && meta.versionProperty && meta.versionProperty in data) {
        merged[meta.versionProperty] = original[meta.versionProperty];
      }
      const emptied = Object.keys(data).filter(
        (name) => data[name] === null && original[name] != null && !edited.includes(name),
      );
      mergeData(meta, entity, merged, options);
      if (emptied.length === 0) return;

      factory.hydrate(entity, meta, Object.fromEntries(emptied.map((name) => [name, null])), {
        ...options,
        initialized: true,
      });
      const current = em.getComparator().prepareEntity(entity) as Fields;
      for (const name of changedProperties(em, entity))
        if (!edited.includes(name)) original[name] = current[name];
    }),
  ];
}
