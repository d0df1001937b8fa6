import {
  Cascade,
  type Collection,
  Reference,
  ReferenceKind,
  type UnitOfWork,
  Utils,
  wrap,
} from '@mikro-orm/core';
import type { EntityManager } from '@mikro-orm/postgresql';
import { getOrCreate } from '../../cache/support/maps.ts';
import { isToMany } from '../orm/metadata.ts';
import { override } from '../orm/override.ts';
import type { Fields, Property } from '../orm/types.ts';

const forgottenBy = new WeakMap<UnitOfWork, WeakSet<object>>();

/**
 * Takes objects that `caller` has saved a copy of out of the scopes that know them.
 * Those would otherwise report the edits as unsaved, or write them a second time.
 */
export function forgetSaved(saved: readonly object[], caller: EntityManager): void {
  const entities = saved.filter((object) => Utils.isEntity(object)) as Fields[];
  // A new entity has no scope, but has entered the collections of those that it refers to.
  const owners = new Set(
    [...entities, ...entities.flatMap(relatedTo)].map((entity) => wrap(entity, true).__em),
  );
  for (const owner of owners) {
    if (!owner || owner === caller) continue;
    const unitOfWork = owner.getUnitOfWork(false);
    const identityMap = unitOfWork.getIdentityMap();
    const forgotten = getOrCreate(forgottenBy, unitOfWork, () => stopCascades(unitOfWork));
    for (const entity of [...entities, ...entities.flatMap((one) => formerChildren(one, unitOfWork))]) {
      forgotten.add(entity);
      if (identityMap.getByEntity(entity) === entity) identityMap.delete(entity);
      unitOfWork.getPersistStack().delete(entity);
      unitOfWork.getOrphanRemoveStack().delete(entity);
    }
    for (const entity of identityMap) undoPropagation(entity as Fields, forgotten);
  }
}

/** The next flush would find them again through any entity that still refers to one. */
function stopCascades(unitOfWork: UnitOfWork): WeakSet<object> {
  const forgotten = new WeakSet<object>();
  type Cascading = { cascade(entity: object, type: Cascade, ...rest: unknown[]): void };
  override(unitOfWork as unknown as Cascading, 'cascade', (original) => (entity, type, ...rest) => {
    const isWanted =
      type !== Cascade.PERSIST || !forgotten.has(entity) || unitOfWork.getPersistStack().has(entity);
    if (isWanted) original(entity, type, ...rest);
  });
  return forgotten;
}

function relationsOf(entity: Fields): Property[] {
  return wrap(entity, true).__meta.relations as Property[];
}

function relatedTo(entity: Fields): Fields[] {
  return relationsOf(entity)
    .map(({ name }) => entity[name])
    .flatMap((value) =>
      Utils.isCollection(value) ? value.getItems(false) : [Reference.unwrapReference(value as object)],
    )
    .filter((value) => Utils.isEntity(value)) as Fields[];
}

/** What the save has deleted or unlinked. */
function formerChildren(entity: Fields, unitOfWork: UnitOfWork): Fields[] {
  return relationsOf(entity).flatMap((prop) => {
    const value = entity[prop.name];
    if (prop.kind === ReferenceKind.ONE_TO_MANY)
      return (value as Collection<Fields> | undefined)?.getSnapshot?.() ?? [];
    if (prop.kind !== ReferenceKind.ONE_TO_ONE || value === undefined || (prop.owner && !prop.orphanRemoval))
      return [];
    return ([...unitOfWork.getIdentityMap().getStore(prop.targetMeta!.root).values()] as Fields[]).filter(
      (other) =>
        other !== Reference.unwrapReference(value as object) &&
        (prop.owner ? referredTo(entity, prop.name, other) : referredTo(other, prop.mappedBy, entity)),
    );
  });
}

/** Whether `holder`'s property pointed to `target` when it was loaded. */
function referredTo(holder: Fields, name: string, target: Fields): boolean {
  const key = (wrap(holder, true).__originalEntityData as Fields | undefined)?.[name];
  return key != null && Utils.equals(key, wrap(target, true).getPrimaryKey(true));
}

/** Editing one side of a relation changed the collection on the other side too, and that change is now stored. */
function undoPropagation(entity: Fields, forgotten: WeakSet<object>): void {
  for (const { name } of relationsOf(entity).filter(isToMany)) {
    const collection = entity[name] as Collection<Fields> | undefined;
    if (!collection?.isDirty?.()) continue;
    const stored = new Set(collection.getSnapshot());
    const items = new Set(collection.getItems(false));
    const changed = [...stored, ...items].filter((item) => stored.has(item) !== items.has(item));
    const saved = changed.filter((item) => forgotten.has(item));
    for (const item of saved) {
      if (stored.has(item)) collection.addWithoutPropagation(item);
      else collection.removeWithoutPropagation(item);
    }
    if (saved.length > 0 && saved.length === changed.length) collection.setDirty(false);
  }
}
