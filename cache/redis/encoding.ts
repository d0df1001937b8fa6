import { deserialize, serialize } from 'node:v8';
import { isPlainObject } from '../support/plain-data.ts';

/** V8's format version, from its header. An older Node cannot read a newer one's, and must not take it for damage. */
export const ENCODING: string = `v8-${serialize(null)[1]}`;
/** Moving more than this could take as long as a read may wait, and would open the breaker for every key. */
const MAX_BYTES = 4 * 2 ** 20;

/** Plain data as bytes, or undefined if it is too large or would not come back as it is. */
export function encode(data: unknown): Buffer | undefined {
  try {
    // V8 keeps identity, so after the trip this list still points into the data.
    const bytes = serialize([data, withoutPrototype(data, [])]);
    return bytes.length <= MAX_BYTES ? bytes : undefined;
  } catch {
    return undefined;
  }
}

export function decode(bytes: Buffer): unknown {
  // A decoded Buffer is a view of its source. Without the copy it would keep a whole batch's reply alive.
  const [data, bare] = deserialize(new Uint8Array(bytes)) as [unknown, object[]];
  for (const object of bare) Object.setPrototypeOf(object, null);
  return data;
}

/** V8 would give a prototype to objects that have none, such as those of `Object.groupBy`, and drop symbol keys. */
function withoutPrototype(data: unknown, found: object[]): object[] {
  if (isPlainObject(data)) {
    if (Object.getOwnPropertySymbols(data).length > 0) throw new TypeError('a symbol key cannot be shared');
    if (Object.getPrototypeOf(data) === null) found.push(data);
    for (const key in data) withoutPrototype(data[key], found);
  } else if (Array.isArray(data) || data instanceof Set || data instanceof Map) {
    for (const member of data) withoutPrototype(member, found);
  }
  return found;
}
