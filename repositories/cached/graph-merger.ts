import {
  Cascade,
  type Collection,
  Reference,
  ReferenceKind,
  ScalarReference,
  Utils,
  wrap,
} from '@mikro-orm/core';
import type { EntityManager } from '@mikro-orm/postgresql';
import { LeaseholdError } from '../../cache/errors.ts';
import { copyData, isPlainObject, measureData } from '../../cache/support/plain-data.ts';
import { hasOwnColumns, isToMany, isToOne, metaOf } from '../orm/metadata.ts';
import type { Fields, Meta, Property } from '../orm/types.ts';
import { changedProperties } from '../scopes/unsaved-changes.ts';

export function versionConflict(meta: Meta, cause?: unknown): LeaseholdError {
  return new LeaseholdError(
    'VERSION_CONFLICT',
    `Someone changed or deleted this ${meta.className} after it was read, so nothing was saved. Read it again and redo the edit.`,
    cause === undefined ? undefined : { cause },
  );
}

/** The items of a collection or a list, or undefined where it was not loaded and so says nothing. */
function loadedItems(value: unknown): unknown[] | undefined {
  if (Utils.isCollection(value)) return value.isInitialized() ? value.getItems() : undefined;
  return Array.isArray(value) ? value : undefined;
}

/** Copies a detached graph onto the stored entities, leaving the writes to the EntityManager's next flush. */
export class GraphMerger {
  /** Each detached object, and the managed entity that now has its state. */
  readonly merged = new Map<object, Fields>();
  /** The relations that were written, as populate hints. */
  readonly paths = new Set<string>();
  readonly #em: EntityManager;

  constructor(em: EntityManager) {
    this.#em = em;
  }

  /** `inherited` holds the reference to the parent whose collection the object is in. */
  async merge(declared: Meta, source: Fields, inherited: Fields = {}, path = ''): Promise<Fields> {
    const done = this.merged.get(source);
    if (done) return done;
    const meta = Utils.isEntity(source) ? metaOf(this.#em, source.constructor) : declared;
    if (isPlainObject(source)) refuseUnknownProperties(meta, source);
    const values = { ...scalarsOf(meta, source), ...inherited };
    const references = meta.relations.filter(
      (prop) => isToOne(prop) && source[prop.name] !== undefined && !(prop.name in inherited),
    );
    for (const prop of references.filter(({ primary }) => primary))
      values[prop.name] = await this.#related(prop, source[prop.name], path);

    const target = await this.#findOrCreate(meta, source, values);
    this.merged.set(source, target);
    for (const prop of references.filter(({ primary }) => !primary)) {
      this.#em.assign(target, {
        [prop.name]: await this.#related(prop, source[prop.name], path, target),
      } as never);
    }
    for (const prop of meta.relations.filter(isToMany)) {
      const given = source[prop.name];
      const items = loadedItems(given);
      if (items ? items.some((item) => item == null) : given !== undefined && !Utils.isCollection(given)) {
        throw new LeaseholdError(
          'INVALID_ARGUMENT',
          `${meta.className}.${prop.name} must be a list of objects or keys. Pass [] to empty it.`,
        );
      }
      if (!items) continue;
      this.paths.add(path + prop.name);
      const collection = target[prop.name] as Collection<Fields>;
      if (!collection.isInitialized()) await collection.init({ connectionType: 'write' });
      const wanted: Fields[] = [];
      for (const item of items) wanted.push((await this.#related(prop, item, path, target))!);
      // Through set(), a child that is left out is deleted or unlinked as its mapping says.
      collection.set(wanted);
    }
    return target;
  }

  async #findOrCreate(meta: Meta, source: Fields, values: Fields): Promise<Fields> {
    const em = this.#em;
    const key = Object.fromEntries(meta.primaryKeys.map((name) => [name, values[name]]));
    const isKnown = (part: unknown): boolean =>
      part != null && (!Utils.isEntity(part) || wrap(part as Fields, true).hasPrimaryKey());
    const hasKey = Object.values(key).every(isKnown);
    assertPlainKey(meta, Object.values(key));
    const stored = hasKey ? await em.findOne(meta.class, key as never, { connectionType: 'write' }) : null;
    assertSameVersion(meta, source, stored, hasKey);
    if (!stored) return em.create(meta.class, values as never, { partial: true, persist: true });

    for (const [name, value] of Object.entries(values).filter(([one]) => !meta.primaryKeys.includes(one))) {
      const { customType, ref } = meta.properties[name]!;
      // assign() checks a value against the column's type, which an instance of a custom type's class fails.
      if (customType && !ref && measureData(value) === Infinity) stored[name] = value;
      else
        em.assign(stored, { [name]: value } as never, {
          mergeObjectProperties: false,
          mergeEmbeddedProperties: false,
        });
    }
    return stored;
  }

  async #related(prop: Property, given: unknown, path: string, parent?: Fields): Promise<Fields | null> {
    if (given === null) return null;
    // targetMeta can be a copy from before discovery, which knows no version property.
    const meta = metaOf(this.#em, prop.targetMeta!.class);
    const item = Reference.unwrapReference(given as object) as Fields;
    const isEntity = Utils.isEntity(item);
    if (this.merged.has(item)) return this.merged.get(item)!;
    if (!isEntity && !isPlainObject(item)) return this.#em.getReference(meta.class, item as never);

    // A child belongs to the object being saved. Something shared is written only if the caller changed it.
    const isChild =
      prop.kind === ReferenceKind.ONE_TO_MANY ||
      (prop.kind === ReferenceKind.ONE_TO_ONE && (prop.orphanRemoval || !prop.owner));
    const wrapped = isEntity ? wrap(item as Fields, true) : undefined;
    const hasState = wrapped
      ? wrapped.isInitialized() &&
        (isChild || !wrapped.__originalEntityData || changedProperties(this.#em, item).length > 0)
      : Object.keys(item).some((name) => !meta.primaryKeys.includes(name)) ||
        meta.primaryKeys.some((name) => item[name] == null);
    if (
      hasState &&
      (prop.cascade.includes(Cascade.PERSIST) ||
        prop.cascade.includes(Cascade.ALL) ||
        !Utils.extractPK(item, meta))
    ) {
      this.paths.add(path + prop.name);
      const inherited = isChild && prop.mappedBy ? { [prop.mappedBy]: parent } : {};
      return this.merge(meta, item, inherited, `${path}${prop.name}.`);
    }
    const key = wrapped ? wrapped.getPrimaryKeys() : meta.primaryKeys.map((name) => (item as Fields)[name]);
    if (!wrapped && !meta.primaryKeys.some((name) => isToOne(meta.properties[name]!)))
      assertPlainKey(meta, key!);
    return this.#em.getReference((wrapped?.__meta ?? meta).class, key as never);
  }
}

/** A key that is an object would be read as a condition, and could match any row. */
function assertPlainKey(meta: Meta, parts: readonly unknown[]): void {
  if (!parts.some((part) => isPlainObject(part) || Array.isArray(part))) return;
  throw new LeaseholdError(
    'INVALID_ARGUMENT',
    `The primary key of a ${meta.className} to save must be a plain value.`,
  );
}

/** A misspelt property would be an edit that is dropped while the save reports success. */
function refuseUnknownProperties(meta: Meta, source: Fields): void {
  const unknown = Object.keys(source).find((name) => !Object.hasOwn(meta.properties, name));
  if (unknown === undefined) return;
  throw new LeaseholdError(
    'INVALID_ARGUMENT',
    `${meta.className} has no property ${JSON.stringify(unknown)}. Correct the name, or leave it out of what you save.`,
  );
}

function scalarsOf(meta: Meta, source: Fields): Fields {
  const values: Fields = {};
  for (const prop of meta.props) {
    if (
      isToOne(prop) ||
      !(hasOwnColumns(prop) || prop.kind === ReferenceKind.EMBEDDED) ||
      prop.embedded ||
      prop.version ||
      (prop.generated && !prop.primary)
    )
      continue;
    const held = source[prop.name];
    const value = held instanceof ScalarReference ? held.unwrap() : held;
    if (value !== undefined) values[prop.name] = copyData(value);
  }
  return values;
}

function assertSameVersion(meta: Meta, source: Fields, stored: Fields | null, hasKey: boolean): void {
  const version = meta.versionProperty ? source[meta.versionProperty] : undefined;
  if (!stored) {
    const wasStored = Utils.isEntity(source)
      ? wrap(source as Fields, true).__originalEntityData !== undefined
      : hasKey && version != null;
    if (wasStored) throw versionConflict(meta);
    return;
  }
  if (!meta.versionProperty) return;
  if (version == null) {
    throw new LeaseholdError(
      'INVALID_ARGUMENT',
      `To update a ${meta.className}, pass the ${meta.versionProperty} that it had when it was read.`,
    );
  }
  const current = stored[meta.versionProperty];
  const isSame =
    current instanceof Date ? +current === +new Date(version as string) : String(current) === String(version);
  if (!isSame) throw versionConflict(meta);
}
