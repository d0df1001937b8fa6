import { LeaseholdError } from '../../cache/errors.ts';
import { isStorableText } from '../../cache/postgres/key-spelling.ts';

/** A number or a bigint means its decimal text. */
export type UserId = string | number | bigint;
export type TenantId = UserId;

/** The longest name that the admin API writes, in characters. */
export const MAX_NAME_LENGTH = 255;
/** A check takes longer names, since SQL can write them. Past this it is refused without a query. */
export const MAX_CHECKED_LENGTH = 16_000;

export function isCheckable(name: unknown): name is string {
  return typeof name === 'string' && name !== '' && name.length <= MAX_CHECKED_LENGTH;
}

/** Undefined for what can be nobody's id. A lone surrogate would reach Postgres as U+FFFD, and match another user. */
export function idText(id: unknown): string | undefined {
  const text = typeof id === 'bigint' || Number.isSafeInteger(id) ? String(id) : id;
  return isCheckable(text) && isStorableText(text) ? text : undefined;
}

/** Null for no tenant. Undefined for a malformed one, which must not pass for none: that would skip its denies. */
export function tenantText(tenant: unknown): string | null | undefined {
  return tenant === undefined || tenant === null ? null : idText(tenant);
}

export function requireName(value: unknown, what: 'user' | 'role' | 'permission' | 'tenant'): string {
  const text = what === 'user' || what === 'tenant' || typeof value === 'string' ? idText(value) : undefined;
  if (text !== undefined && Array.from(text).length <= MAX_NAME_LENGTH) return text;
  throw new LeaseholdError(
    'INVALID_NAME',
    `A ${what} needs a name of 1 to ${MAX_NAME_LENGTH} characters, with no NUL and no half of a surrogate pair.`,
  );
}
