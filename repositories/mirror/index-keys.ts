import { Reference, Utils, wrap } from '@mikro-orm/core';
import { LeaseholdError } from '../../cache/errors.ts';
import { encodeKey } from '../../cache/support/encode-key.ts';
import { isPlainObject, measureData } from '../../cache/support/plain-data.ts';
import { isToOne } from '../orm/metadata.ts';
import type { Fields, Meta, Property } from '../orm/types.ts';

/** One spelling for these properties of a row, and for the values that a caller looks it up by. */
export function spellProperties(meta: Meta, names: readonly string[], values: Fields): string {
  const spelling = encodeKey(names.map((name) => comparable(meta.properties[name]!, values[name])));
  if (spelling !== undefined) return spelling;
  throw new LeaseholdError(
    'INVALID_ARGUMENT',
    `The mirror cannot compare these values of ${meta.className} (${names.join(', ')}). Use plain values.`,
  );
}

/** A primary key by property, whether it was given as a value, a list, an object or an entity. */
export function keyParts(meta: Meta, given: unknown): Fields {
  const key = Reference.unwrapReference(given as object) as unknown;
  if (Utils.isEntity(key)) return keyParts(meta, wrap(key as Fields, true).getPrimaryKey());
  if (meta.primaryKeys.length > 1 && isPlainObject(key)) return key;
  const parts = meta.primaryKeys.length > 1 && Array.isArray(key) ? key : [key];
  return Object.fromEntries(meta.primaryKeys.map((name, position) => [name, parts[position]]));
}

function comparable(prop: Property, value: unknown): unknown {
  if (value === null || value === undefined) return null;
  if (isToOne(prop)) {
    const target = prop.targetMeta as Meta;
    const parts = keyParts(target, value);
    return target.primaryKeys.map((name) => comparable(target.properties[name]!, parts[name]));
  }
  const { customType } = prop;
  const plain =
    customType && measureData(value) === Infinity
      ? customType.convertToDatabaseValue(value, customType.platform!)
      : value;
  // 7, 7n and '7' are one key, since an id from a URL is text.
  return typeof plain === 'number' || typeof plain === 'bigint' ? `${plain}` : plain;
}
