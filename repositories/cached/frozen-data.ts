import { Reference, ReferenceKind, ScalarReference, Utils, wrap } from '@mikro-orm/core';
import type { Collection, Platform, Ref, Type } from '@mikro-orm/core';
import { getOrCreate } from '../../cache/support/maps.ts';
import { copyData, isPlainObject, measureData } from '../../cache/support/plain-data.ts';
import { isToMany, isToOne } from '../orm/metadata.ts';
import type { Fields, Meta, Property } from '../orm/types.ts';
import { PopulateTree } from './populate-tree.ts';

const NOTHING = new PopulateTree();
const gettersByEntity = new WeakMap<Meta, PropertyDescriptorMap>();

function define(target: object, name: string | number, value: unknown): void {
  Object.defineProperty(target, name, { value, enumerable: true });
}

/** Puts an immutable copy of `value` on `target`. Freezing protects neither a Date nor a Buffer, so those are copied at each access. */
function put(target: object, name: string | number, value: unknown): void {
  const isShareable =
    typeof value !== 'object' || value === null || Array.isArray(value) || isPlainObject(value);
  if (isShareable) define(target, name, freezeData(value));
  else Object.defineProperty(target, name, { get: () => copyData(value), enumerable: true });
}

/** Only the type knows how to make another instance of its class. */
function putConverted(
  target: object,
  name: string,
  type: Type<unknown, unknown>,
  stored: unknown,
  platform: Platform,
): void {
  Object.defineProperty(target, name, {
    get: () => type.convertToJSValue(copyData(stored), platform),
    enumerable: true,
  });
}

function freezeData(value: unknown): unknown {
  if (!Array.isArray(value) && !isPlainObject(value)) return value;
  const frozen = Array.isArray(value) ? [] : {};
  for (const [name, member] of Object.entries(value)) put(frozen, name, member);
  return Object.freeze(frozen);
}

/** The loaded properties of an entity as deeply immutable data, with each reference as its primary key. */
export function freezeEntity(entity: object): object {
  return freezeEntities([entity], NOTHING)[0]!;
}

/** The same for several, with the `populated` relations nested. */
export function freezeEntities(entities: readonly object[], populated: PopulateTree): readonly object[] {
  const freezer = new Freezer();
  const frozen = entities.map((entity) => freezer.copyOf(entity as Fields, populated));
  freezer.finish();
  return Object.freeze(frozen);
}

/** Copies an entity once for each shape asked of it. That also ends the walk when `*` meets a cycle. */
class Freezer {
  readonly #copies = new Map<PopulateTree, Map<Fields, object>>();
  /** A list in place of recursion, as a chain of references can be longer than the stack. */
  readonly #unfilled: [copy: object, entity: Fields, populated: PopulateTree][] = [];

  copyOf(entity: Fields, populated: PopulateTree): object {
    const copies = getOrCreate(this.#copies, populated, () => new Map());
    return getOrCreate(copies, entity, () => {
      const copy = {};
      this.#unfilled.push([copy, entity, populated]);
      return copy;
    });
  }

  finish(): void {
    for (const [copy, entity, populated] of this.#unfilled) this.#fill(copy, entity, populated);
  }

  #fill(copy: object, entity: Fields, populated: PopulateTree): void {
    const { __meta, __platform: platform } = wrap(entity, true);
    const meta = __meta as Meta;
    for (const prop of meta.props) {
      if (prop.embedded || prop.userDefined === false || isComputed(prop)) continue;
      const { name, customType } = prop;
      const held = entity[name];
      const value = held instanceof ScalarReference ? held.unwrap() : held;
      if (value === undefined) continue;

      const below = populated.below(name);
      if (isToMany(prop)) {
        if (!below || !Utils.isCollection(value) || !value.isInitialized()) continue;
        const items = (value as Collection<Fields>).getItems();
        define(copy, name, Object.freeze(items.map((item) => this.#related(item, below))));
      } else if (value === null) define(copy, name, null);
      else if (isToOne(prop) && !prop.mapToPk) define(copy, name, this.#related(value, below));
      else if (prop.kind === ReferenceKind.EMBEDDED) {
        const embed = (item: unknown): unknown => item && this.copyOf(item as Fields, below ?? NOTHING);
        define(copy, name, Array.isArray(value) ? Object.freeze(value.map(embed)) : embed(value));
      } else if (customType && measureData(value) === Infinity) {
        putConverted(copy, name, customType, customType.convertToDatabaseValue(value, platform), platform);
      } else put(copy, name, value);
    }
    Object.freeze(
      Object.defineProperties(
        copy,
        getOrCreate(gettersByEntity, meta, () => gettersOf(meta)),
      ),
    );
  }

  #related(value: unknown, populated: PopulateTree | undefined): unknown {
    const target = Reference.unwrapReference(value as Ref<Fields>) as Fields;
    const isNested = populated && !populated.keysOnly && wrap(target, true).isInitialized();
    return isNested ? this.copyOf(target, populated) : freezeData(keyOf(target));
  }
}

/** As MikroORM's `Primary` type has it: a composite key is a list, in the order of its properties. */
function keyOf(value: unknown): unknown {
  const target = Reference.unwrapReference(value as Ref<Fields>) as Fields;
  if (!Utils.isEntity<Fields>(target)) return value;
  const parts = wrap(target, true).__meta.primaryKeys.map((name) => keyOf(target[name]));
  return parts.length === 1 ? parts[0] : parts;
}

function isComputed(prop: Property): boolean {
  return prop.getter === true && prop.persist === false;
}

/** The getters of the entity's class, which then compute from the plain data. Types cannot tell them from columns. */
function gettersOf(meta: Meta): PropertyDescriptorMap {
  const getters: PropertyDescriptorMap = Object.create(null);
  for (
    let type: object = meta.prototype;
    type && type !== Object.prototype;
    type = Object.getPrototypeOf(type)
  ) {
    for (const [name, { get }] of Object.entries(Object.getOwnPropertyDescriptors(type))) {
      const prop = meta.properties[name];
      if (get && !name.startsWith('__') && (!prop || isComputed(prop))) getters[name] ??= { get };
    }
  }
  return getters;
}
