const OBJECT_BYTES = 48;
const MAX_DEPTH = 1000;

export function isPlainObject(value: unknown): value is Record<string, unknown> {
  if (typeof value !== 'object' || value === null) return false;
  const prototype: unknown = Object.getPrototypeOf(value);
  return prototype === Object.prototype || prototype === null;
}

/**
 * Estimates the bytes that plain data takes. Returns Infinity for what `copyData` cannot copy faithfully:
 * class instances, functions and cycles.
 */
export function measureData(value: unknown, depth = 0): number {
  if (typeof value === 'string') return 24 + value.length * 2;
  if (typeof value === 'function' || typeof value === 'symbol' || depth > MAX_DEPTH) return Infinity;
  if (typeof value !== 'object' || value === null) return 16;
  if (value instanceof Uint8Array) return 2 * OBJECT_BYTES + value.byteLength;
  const prototype: unknown = Object.getPrototypeOf(value);
  if (prototype === Date.prototype) return 2 * OBJECT_BYTES;

  let members: Iterable<unknown>;
  if (isPlainObject(value)) members = Object.values(value);
  else if (prototype === Array.prototype || prototype === Set.prototype || prototype === Map.prototype) {
    members = value as Iterable<unknown>;
  } else return Infinity;

  let bytes = OBJECT_BYTES;
  for (const member of members) {
    bytes += measureData(member, depth + 1);
    if (bytes === Infinity) break;
  }
  return bytes;
}

/** A deep copy of plain data. Unlike structuredClone it keeps a Buffer a Buffer. Class instances are not copied. */
export function copyData<T>(value: T): T {
  if (typeof value !== 'object' || value === null) return value;
  if (Array.isArray(value)) return value.map(copyData) as T;
  if (isPlainObject(value)) {
    // Spreading first keeps a JSON key named "__proto__" an own property.
    const copy: Record<string, unknown> = { ...value };
    for (const key in copy) if (typeof copy[key] === 'object') copy[key] = copyData(copy[key]);
    return (Object.getPrototypeOf(value) === null ? Object.setPrototypeOf(copy, null) : copy) as T;
  }
  if (value instanceof Date) return new Date(value) as T;
  if (Buffer.isBuffer(value)) return Buffer.from(value) as T;
  if (value instanceof Uint8Array) return value.slice() as T;
  if (value instanceof Set) return new Set(copyData([...value])) as T;
  if (value instanceof Map) return new Map(copyData([...value])) as T;
  return value;
}
