import { Cursor } from '@mikro-orm/core';
import type { EntityManager } from '@mikro-orm/postgresql';
import { editedFields } from '../orm/edits.ts';
import { isEntity, isNew, metaOfInstance } from '../orm/entity-state.ts';
import { redirect } from '../orm/forks.ts';
import { heldBy, hold, holdForInsert, pendingInserts } from '../orm/identity-map.ts';
import { markStored } from '../orm/quiet-changes.ts';
import type { Fields } from '../orm/types.ts';
import { readOnFork } from './overlapping-reads.ts';
import { RelationUpdater } from './relation-updater.ts';
import { takeHookResults, updateValues } from './value-updater.ts';

/**
 * Runs a read so that it brings the entities which `em` holds up to date, and keeps their unsaved edits.
 *
 * MikroORM offers one or the other, and its setters take what they are given for an edit: a row that has moved
 * away is scheduled for deletion. So the read runs on a fork that holds nothing. Then each entity that `em` lacks
 * moves over, and each that it holds takes from its fresh twin what has changed in the database.
 */
export function readAfresh(
  em: EntityManager,
  read: (fork: EntityManager) => Promise<unknown>,
): Promise<unknown> {
  return readOnFork(em, read, (fork, found, twins) => takeIn(em, fork, found, twins));
}

function takeIn(
  em: EntityManager,
  fork: EntityManager,
  result: unknown,
  twins: ReadonlyMap<unknown, Fields>,
): unknown {
  const loaded = [...heldBy(fork)];
  const created = pendingInserts(fork);
  // A virtual entity is in no identity map, and can still refer to entities that are.
  const virtual = [result instanceof Cursor ? result.items : result]
    .flat(2)
    .filter((item) => isEntity(item) && metaOfInstance(item).virtual) as Fields[];
  const fresh = new Set([...loaded, ...created, ...virtual]);
  const relations = new RelationUpdater(em, twins);
  const keepReferrersClean = referrersByTargetKey(em, twins);

  for (const entity of fresh) relations.pointToHeld(entity);
  let hasNewValues = false;
  for (const entity of loaded) {
    const held = twins.get(entity);
    if (held && !isNew(held) && updateValues(em, held, entity, relations)) hasNewValues = true;
    hold(em, held ?? entity);
  }
  // What a load hook has created is the scope's to save, as in any other read.
  for (const entity of created) holdForInsert(em, entity);
  for (const entity of loaded) if (!twins.has(entity)) relations.joinHeldParents(entity);
  for (const entity of fresh) relations.updateCollections(entity);
  // A hook may work from the entity's relations, so a change anywhere can change its results.
  if (hasNewValues || relations.hasChangedItems)
    for (const [entity, held] of twins) takeHookResults(em, held, entity as Fields, relations);
  keepReferrersClean();
  redirect(fork, em);

  const toHeld = (value: unknown): unknown =>
    Array.isArray(value) ? value.map(toHeld) : (twins.get(value) ?? value);
  return result instanceof Cursor ? Object.assign(result, { items: toHeld(result.items) }) : toHeld(result);
}

/** When the column that a `targetKey` names changes, every entity that refers to it would look edited. */
function referrersByTargetKey(em: EntityManager, twins: ReadonlyMap<unknown, Fields>): () => void {
  const hasNewKey = ([fresh, held]: [unknown, Fields]): boolean =>
    metaOfInstance(held).root.targetKeys?.some((key) => (fresh as Fields)[key] !== held[key]) === true;
  if (![...twins].some(hasNewKey)) return () => {};
  const referrers = [...heldBy(em)].flatMap((entity) => {
    const props = metaOfInstance(entity).relations.filter((prop) => prop.targetKey);
    const edited = props.length > 0 && !isNew(entity) ? editedFields(em, entity) : undefined;
    return edited ? { entity, names: props.map(({ name }) => name).filter((name) => !edited.has(name)) } : [];
  });
  return () => referrers.forEach(({ entity, names }) => markStored(em, entity, names));
}
