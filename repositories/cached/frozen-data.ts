import {
  type PopulateOptions,
  Reference,
  ReferenceKind,
  ScalarReference,
  Utils,
  wrap,
} from '@mikro-orm/core';
import type { Collection, Ref } from '@mikro-orm/core';
import { copyData, isPlainObject, measureData } from '../../cache/support/plain-data.ts';
import { isToMany, isToOne } from '../orm/metadata.ts';
import type { Fields, Meta, Property } from '../orm/types.ts';

type Hints = readonly PopulateOptions<Fields>[];

/** Puts an immutable `value` on `target`. Freezing protects neither a Date nor a Buffer, so those are copied at each access. */
function put(target: object, name: string | number, value: unknown): void {
  const isShareable =
    typeof value !== 'object' || value === null || Array.isArray(value) || isPlainObject(value);
  if (isShareable) Object.defineProperty(target, name, { value: freezeData(value), enumerable: true });
  else Object.defineProperty(target, name, { get: () => copyData(value), enumerable: true });
}

export function freezeData(value: unknown): unknown {
  if ((!Array.isArray(value) && !isPlainObject(value)) || Object.isFrozen(value)) return value;
  const frozen = Array.isArray(value) ? [] : {};
  for (const [name, member] of Object.entries(value)) put(frozen, name, member);
  return Object.freeze(frozen);
}

/**
 * The loaded properties of an entity as deeply immutable data, with the values and types that it has.
 * A relation is nested if the read populated it, and is its primary key otherwise.
 */
export function freezeEntity(entity: object): object {
  return freezeNode(entity as Fields, wrap(entity as Fields, true).__serializationContext.populate ?? [], []);
}

function freezeNode(entity: Fields, hints: Hints, ancestors: readonly object[]): object {
  const { __meta: meta, __platform: platform } = wrap(entity, true);
  const frozen = {};
  for (const prop of (meta as Meta).props) {
    if (
      prop.embedded ||
      prop.userDefined === false ||
      (prop.persist === false && !prop.formula && !prop.targetMeta)
    )
      continue;
    const held = entity[prop.name];
    const value = held instanceof ScalarReference ? held.unwrap() : held;
    if (value === undefined || (Utils.isCollection(value) && !value.isInitialized())) continue;

    if (value !== null && (prop.targetMeta || prop.kind === ReferenceKind.EMBEDDED)) {
      put(frozen, prop.name, freezeRelated(prop, value, hints, [...ancestors, entity]));
    } else if (prop.customType && measureData(value) === Infinity) {
      // Only the type knows how to make another instance of its class.
      const { customType } = prop;
      const stored = customType.convertToDatabaseValue(value, platform);
      Object.defineProperty(frozen, prop.name, {
        get: () => customType.convertToJSValue(copyData(stored), platform),
        enumerable: true,
      });
    } else put(frozen, prop.name, value);
  }
  return Object.freeze(frozen);
}

function freezeRelated(prop: Property, value: unknown, hints: Hints, ancestors: readonly object[]): unknown {
  const own = hints.filter(({ field, all }) => all || field === prop.name);
  const children = own.flatMap((hint) => (hint.all ? [hint] : ((hint.children ?? []) as Hints)));
  const freezeOne = (item: unknown): unknown => {
    if (item === null || item === undefined) return item;
    if (!isToOne(prop) && !isToMany(prop)) return freezeNode(item as Fields, children, ancestors);
    const target = Reference.unwrapReference(item as Ref<Fields>) as Fields;
    if (!Utils.isEntity(target)) return freezeData(item);
    const wrapped = wrap(target as Fields, true);
    const isNested = own.length > 0 && wrapped.isInitialized() && !ancestors.includes(target);
    return isNested ? freezeNode(target, children, ancestors) : freezeData(wrapped.getPrimaryKey());
  };
  const items = Utils.isCollection(value)
    ? (value as Collection<Fields>).getItems()
    : prop.array
      ? (value as unknown[])
      : undefined;
  return items ? items.map(freezeOne) : freezeOne(value);
}
