import { Reference, ReferenceKind, Utils, wrap } from '@mikro-orm/core';
import type { EntityManager } from '@mikro-orm/postgresql';
import { isToMany } from '../orm/metadata.ts';
import type { Fields, Meta } from '../orm/types.ts';

const MAX_NAMED = 5;

/** What a flush would write for this entity. Unlike computing a change set, it runs no hook and changes nothing. */
export function changedProperties(em: EntityManager, entity: object): string[] {
  const { __meta, __originalEntityData: original, __initialized: initialized } = wrap(entity as Fields, true);
  const meta = __meta as Meta;
  if (meta.readonly) return [];
  const relations = meta.relations.filter((prop) => {
    const value = (entity as Fields)[prop.name];
    // The comparator goes by keys, and a new entity has none yet.
    return isToMany(prop)
      ? Utils.isCollection(value) && value.isDirty()
      : isNew(Reference.unwrapReference(value as object));
  });
  const comparator = em.getComparator();
  const current = comparator.prepareEntity(entity) as Fields;
  const diff = comparator.diffEntities(meta.class, (original ?? {}) as never, current as never) as Fields;
  if (relations.length === 0 && !Utils.hasObjectKeys(diff)) return [];
  // A reference knows its key and its class without being loaded.
  const isEdit = (name: string): boolean =>
    initialized ||
    (diff[name] !== undefined && !meta.primaryKeys.includes(name) && name !== meta.root.discriminatorColumn);
  return [...new Set([...Object.keys(diff).filter(isEdit), ...relations.map(({ name }) => name)])];
}

function isNew(entity: unknown): boolean {
  if (!Utils.isEntity(entity)) return false;
  const {
    __initialized: initialized,
    __originalEntityData: original,
    __meta: meta,
  } = wrap(entity as Fields, true);
  return initialized && !original && !meta.readonly;
}

/** A one-to-many can stay dirty after a flush. Its changes are those of its items, unless it was replaced unread. */
function onlyReflectsItems(entity: Fields, name: string): boolean {
  const collection = entity[name];
  return (
    Utils.isCollection(collection) &&
    collection.property.kind === ReferenceKind.ONE_TO_MANY &&
    collection.getSnapshot() !== undefined &&
    !collection.getItems(false).some(isNew)
  );
}

function unsavedProperties(em: EntityManager, entity: Fields): string[] {
  try {
    return changedProperties(em, entity).filter((name) => !onlyReflectsItems(entity, name));
  } catch {
    // The comparison runs custom types. What one of them rejects was not loaded, so it is an edit.
    return ['a value that its type rejects'];
  }
}

/** Each entity with something to flush, and what that is. */
export function unsavedChanges(em: EntityManager): Map<object, string> {
  const unitOfWork = em.getUnitOfWork(false);
  const changes = new Map<object, string>();
  for (const entity of new Set<object>([...unitOfWork.getIdentityMap(), ...unitOfWork.getPersistStack()])) {
    const { className } = wrap(entity as Fields, true).__meta;
    if (isNew(entity)) changes.set(entity, `a new ${className}`);
    else {
      const names = unsavedProperties(em, entity as Fields);
      if (names.length > 0) changes.set(entity, `${className} (${names.join(', ')})`);
    }
  }
  for (const entity of [...unitOfWork.getRemoveStack(), ...unitOfWork.getOrphanRemoveStack()]) {
    changes.set(entity, `the removal of a ${wrap(entity, true).__meta.className}`);
  }
  return changes;
}

/** Returns the way to list what has become unsaved since this call. */
export function watchEdits(em: EntityManager | undefined): () => string[] {
  if (!em) return () => [];
  const before = unsavedChanges(em);
  return () =>
    [...unsavedChanges(em)].filter(([entity, what]) => before.get(entity) !== what).map(([, what]) => what);
}

/** Names properties and never values, which may be secrets. */
export function listChanges(descriptions: Iterable<string>): string {
  const distinct = [...new Set(descriptions)];
  return distinct.slice(0, MAX_NAMED).join(', ') + (distinct.length > MAX_NAMED ? ' and more' : '');
}
