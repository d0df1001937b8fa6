import { ReferenceKind, Utils } from '@mikro-orm/core';
import type { EntityManager } from '@mikro-orm/postgresql';
import { LeaseholdError } from '../../cache/errors.ts';
import type { AnyEntityName, Meta, Property } from './types.ts';

export function metaOf(em: EntityManager, entity: AnyEntityName): Meta {
  const meta = entity && em.getMetadata().find(entity);
  if (meta) return meta as Meta;
  throw new LeaseholdError(
    'INVALID_ARGUMENT',
    `${(entity && Utils.className(entity)) ?? String(entity)} is not an entity of this ORM. Add it to MikroORM's entities option.`,
  );
}

export function isToOne(prop: Property): boolean {
  return prop.kind === ReferenceKind.MANY_TO_ONE || prop.kind === ReferenceKind.ONE_TO_ONE;
}

export function isToMany(prop: Property): boolean {
  return prop.kind === ReferenceKind.ONE_TO_MANY || prop.kind === ReferenceKind.MANY_TO_MANY;
}

/** Whether the property's value is stored in the entity's own row. */
export function hasOwnColumns(prop: Property): boolean {
  const isInverse = prop.kind === ReferenceKind.ONE_TO_ONE && !prop.owner;
  return prop.persist !== false && !prop.formula && !isToMany(prop) && !isInverse;
}

/** The entity with every class that shares its inheritance root. */
export function hierarchyOf(em: EntityManager, meta: Meta): Meta[] {
  if (!meta.root.inheritanceType) return [meta];
  return ([...em.getMetadata().getAll().values()] as Meta[]).filter(({ root }) => root === meta.root);
}
