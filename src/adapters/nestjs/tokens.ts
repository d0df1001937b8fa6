import type { EntityName } from '@mikro-orm/core';
import { Inject } from '@nestjs/common';
import { LeaseholdError } from '../../../cache/errors.ts';
import { getOrCreate } from '../../../cache/support/maps.ts';

/** `@Inject(LEASEHOLD) db: Leasehold` */
export const LEASEHOLD: unique symbol = Symbol('LEASEHOLD');
/** `@Inject(PERMISSIONS) permissions: Permissions`. It is null in a module without the option `permissions`. */
export const PERMISSIONS: unique symbol = Symbol('PERMISSIONS');
/** @internal */
export const GATE: unique symbol = Symbol('LEASEHOLD_GATE');

const repositoryTokens = new WeakMap<object, symbol>();

/** The token of a repository from `LeaseholdModule.forFeature`, for a factory provider or a test's override. */
export function repositoryToken<Entity extends object>(entity: EntityName<Entity>): symbol {
  if (Object(entity) !== entity) {
    throw new LeaseholdError(
      'INVALID_ARGUMENT',
      'Expected an entity class or schema. If it is undefined here, look for a circular import.',
    );
  }
  return getOrCreate(repositoryTokens, entity, () => Symbol(`cached repository of ${String(entity.name)}`));
}

/** Injects a repository from `LeaseholdModule.forFeature`. A subclass needs no decorator: its class is its token. */
export function InjectCachedRepository<Entity extends object>(
  entity: EntityName<Entity>,
): PropertyDecorator & ParameterDecorator {
  return Inject(repositoryToken(entity));
}
