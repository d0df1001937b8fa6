import { isPlainObject } from './plain-data.ts';

const MAX_DEPTH = 32;

/**
 * Spells plain data so that two values have the same spelling only if they are equal in type and content,
 * which JSON does not do (1 and 1n, a Date and its text, undefined and absent). Property order counts,
 * because it does in an order-by. Returns undefined for anything else.
 */
export function encodeKey(value: unknown, depth = 0): string | undefined {
  switch (typeof value) {
    case 'string':
      return `${value.length}"${value}`;
    case 'number':
      return Object.is(value, -0) ? '-0' : `${value}`;
    case 'bigint':
      return `${value}n`;
    case 'boolean':
    case 'undefined':
      return `${value}`;
    case 'object':
      return depth < MAX_DEPTH ? encodeObject(value, depth + 1) : undefined;
    default:
      return undefined;
  }
}

function encodeObject(value: object | null, depth: number): string | undefined {
  if (value === null) return 'null';
  if (value instanceof Date) return `date(${value.getTime()})`;
  if (Buffer.isBuffer(value)) return `bytes(${value.toString('base64')})`;
  const isList = Array.isArray(value);
  if (!isList && (!isPlainObject(value) || Object.getOwnPropertySymbols(value).length > 0)) return undefined;

  let text = isList ? '[' : '{';
  for (const member of isList ? (value as unknown[]) : Object.entries(value).flat()) {
    const encoded = encodeKey(member, depth);
    if (encoded === undefined) return undefined;
    text += `${encoded},`;
  }
  return `${text}]`;
}
