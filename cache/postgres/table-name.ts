import pg from 'pg';
import { LeaseholdError } from '../errors.ts';

export interface TableName {
  readonly schema: string | undefined;
  readonly name: string;
}

const PART = '("(?:[^"\\0]|"")+"|[^."\\0]+)';
const TABLE_NAME = new RegExp(`^(?:${PART}\\.)?${PART}$`);
const MAX_LENGTH = 300;

/** Reads `name` or `schema.name`. Letter case counts, and double quotes are needed only around a dot. */
export function parseTableName(text: string): TableName {
  const match = typeof text === 'string' && text.length <= MAX_LENGTH ? TABLE_NAME.exec(text) : null;
  if (!match) throw new LeaseholdError('INVALID_ARGUMENT', 'A table must be given as name or schema.name.');
  const unquote = (part: string): string =>
    part.startsWith('"') ? part.slice(1, -1).replaceAll('""', '"') : part;
  return { schema: match[1] === undefined ? undefined : unquote(match[1]), name: unquote(match[2]!) };
}

/** The name under which the cache knows a table. It is also valid SQL. */
export function qualifiedName(schema: string, name: string): string {
  const quote = (part: string): string => (/^[a-z_][a-z\d_]*$/.test(part) ? part : pg.escapeIdentifier(part));
  return `${quote(schema)}.${quote(name)}`;
}
