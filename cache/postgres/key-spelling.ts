/** An inexact type has equal values with different spellings: citext, char(n), numeric, dates, and so on. */
export type ColumnKind = 'integer' | 'text' | 'uuid' | 'boolean' | 'inexact';

const UUID = /^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/i;

/** Whether Postgres can hold this text unchanged: it refuses NUL, and a lone surrogate arrives as U+FFFD. */
export function isStorableText(text: string): boolean {
  return text.isWellFormed() && !text.includes('\0');
}

/** The text that Postgres prints for every stored value equal to `value`, or undefined where that is in doubt. */
export function spellKey(kind: ColumnKind | undefined, value: unknown): string | undefined {
  const isInteger = typeof value === 'bigint' || Number.isSafeInteger(value);
  const text = isInteger ? String(value) : typeof value === 'string' ? value : undefined;
  switch (kind) {
    case 'integer':
      return text !== undefined && /^[+-]?\d{1,30}$/.test(text) ? BigInt(text).toString() : undefined;
    case 'text':
      return text !== undefined && isStorableText(text) ? text : undefined;
    case 'uuid':
      return text !== undefined && UUID.test(text) ? text.toLowerCase() : undefined;
    case 'boolean':
      return value === true ? 't' : value === false ? 'f' : undefined;
    default:
      return undefined;
  }
}
