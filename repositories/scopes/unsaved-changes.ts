import { Utils, wrap } from '@mikro-orm/core';
import type { EntityManager } from '@mikro-orm/postgresql';
import { isToMany } from '../orm/metadata.ts';
import type { Fields, Meta } from '../orm/types.ts';

const MAX_NAMED = 5;

/** What a flush would write for this entity. Unlike computing a change set, it runs no hook and changes nothing. */
export function changedProperties(em: EntityManager, entity: object): string[] {
  const { __meta, __originalEntityData: original, __initialized: initialized } = wrap(entity as Fields, true);
  const meta = __meta as Meta;
  if (meta.readonly) return [];
  const collections = meta.relations.filter((prop) => {
    const collection = isToMany(prop) ? (entity as Fields)[prop.name] : undefined;
    return Utils.isCollection(collection) && collection.isDirty();
  });
  const comparator = em.getComparator();
  const current = comparator.prepareEntity(entity) as Fields;
  const diff = comparator.diffEntities(meta.class, (original ?? {}) as never, current as never) as Fields;
  // A reference knows its key and its class without being loaded.
  const isEdit = (name: string): boolean =>
    initialized ||
    (diff[name] !== undefined && !meta.primaryKeys.includes(name) && name !== meta.root.discriminatorColumn);
  return [...Object.keys(diff).filter(isEdit), ...collections.map(({ name }) => name)];
}

/** Each entity with something to flush, and what that is. */
export function unsavedChanges(em: EntityManager): Map<object, string> {
  const unitOfWork = em.getUnitOfWork(false);
  const changes = new Map<object, string>();
  for (const entity of new Set<object>([...unitOfWork.getIdentityMap(), ...unitOfWork.getPersistStack()])) {
    const {
      __meta: meta,
      __originalEntityData: original,
      __initialized: initialized,
    } = wrap(entity as Fields, true);
    if (initialized && !original && !meta.readonly) changes.set(entity, `a new ${meta.className}`);
    else {
      const names = changedProperties(em, entity);
      if (names.length > 0) changes.set(entity, `${meta.className} (${names.join(', ')})`);
    }
  }
  for (const entity of unitOfWork.getRemoveStack()) {
    changes.set(entity, `the removal of a ${wrap(entity, true).__meta.className}`);
  }
  return changes;
}

/** Names properties and never values, which may be secrets. */
export function listChanges(descriptions: Iterable<string>): string {
  const distinct = [...new Set(descriptions)];
  return distinct.slice(0, MAX_NAMED).join(', ') + (distinct.length > MAX_NAMED ? ' and more' : '');
}
