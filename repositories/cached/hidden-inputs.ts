import { EventType } from '@mikro-orm/core';
import type { EntityManager } from '@mikro-orm/postgresql';
import { hierarchyOf, isToOne, metaOf } from '../orm/metadata.ts';
import type { Meta, Property } from '../orm/types.ts';

/*
 * A shortcut answers a call without building its SQL. That is safe only when nothing but the call's
 * arguments could shape the SQL, and these functions look for everything else that could.
 */

/** applyFilters returns this very object only if no filter is active, not even one that gives no condition. */
const UNFILTERED = {};

/** The entities that a read can join: those of the relations that `follows` picks, and their direct references. */
export function involvedEntities(
  em: EntityManager,
  start: Meta,
  follows: (relation: Property) => boolean,
): Meta[] {
  const read = new Set([start]);
  const referenced = new Set<Meta>();
  for (const meta of read) {
    for (const member of hierarchyOf(em, meta)) {
      read.add(member);
      for (const relation of member.relations) {
        const targets = [
          relation.targetMeta,
          ...(relation.polymorphTargets ?? []),
          relation.pivotEntity && em.getMetadata(relation.pivotEntity),
        ];
        // MikroORM joins the target of a plain reference too, when that target has a filter.
        const into = relation.eager || follows(relation) ? read : isToOne(relation) ? referenced : undefined;
        // A relation's targetMeta can be an unfinished copy of the discovered metadata.
        for (const target of targets) if (target) into?.add(metaOf(em, target.class));
      }
    }
  }
  return [...new Set([...read, ...referenced])];
}

/** Formulas and expressions are callbacks, and a relation's own filter options can switch filters on. */
export function hasComputedSql(meta: Meta): boolean {
  return meta.virtual === true || meta.props.some((prop) => prop.formula || prop.filters);
}

/** A hook can change what is hydrated from the same rows, and a fork can have subscribers of its own. */
function hasLoadHooks(em: EntityManager, involved: readonly Meta[]): boolean {
  const events = em.getEventManager();
  return involved.some(
    (meta) => events.hasListeners(EventType.onLoad, meta) || events.hasListeners(EventType.onInit, meta),
  );
}

export async function hasNoHiddenInputs(em: EntityManager, involved: readonly Meta[]): Promise<boolean> {
  return !hasLoadHooks(em, involved) && isUnfiltered(em, involved);
}

export function signalOf(em: EntityManager): AbortSignal | undefined {
  return (em as unknown as { signal?: AbortSignal }).signal;
}

/** Asks the ORM, because filters added at run time are private to each EntityManager. */
export async function isUnfiltered(em: EntityManager, involved: readonly Meta[]): Promise<boolean> {
  try {
    for (const meta of involved) {
      if ((await em.applyFilters(meta.class, UNFILTERED, {}, 'read', {})) !== UNFILTERED) return false;
    }
    return true;
  } catch {
    // A filter that lacks its arguments. The full read will say so.
    return false;
  }
}
