import type pg from 'pg';
import { hasCode, LeaseholdError, messageOf } from '../../cache/errors.ts';
import { Connections, type ConnectionSettings, type Query } from '../../cache/postgres/connections.ts';
import { journalSchema } from '../../cache/postgres/install.ts';
import { type Options, usageError } from './arguments.ts';

/** A password with a bare `/`, `?` or `#` would be read as a host or a database, and then be shown in an error. */
export function checkUrl(url: string, source: string, scheme: 'postgres' | 'redis'): string {
  // pg takes an empty host, for a socket that the query names.
  const standard = url.replace('@/', '@localhost/');
  const parsed = URL.canParse(standard) ? new URL(standard) : undefined;
  const isKnown = (scheme === 'postgres' ? /^postgres(ql)?:\/\// : /^rediss?:\/\//).test(url);
  const afterHost = parsed && [parsed.pathname, parsed.hash, ...parsed.searchParams.keys()].join();
  if (isKnown && afterHost?.includes('@') === false) return url;
  throw usageError(
    `${source} must be a ${scheme}:// URL, with any special character in its password percent-encoded.`,
  );
}

/** pg would fall back on a local server, which is not one that the user named. */
export function databaseSettings(): ConnectionSettings {
  const url = process.env.DATABASE_URL;
  if (!url) throw usageError('Set DATABASE_URL to the postgres:// URL of your database.');
  return { config: { connectionString: checkUrl(url, 'DATABASE_URL', 'postgres') } };
}

export function listenConfig({ listenUrl }: Options): pg.ClientConfig {
  return listenUrl === undefined
    ? databaseSettings().config
    : { connectionString: checkUrl(listenUrl, 'The listen URL', 'postgres') };
}

export async function withDatabase<T>(
  timeoutMs: number,
  work: (database: Connections) => Promise<T>,
): Promise<T> {
  const database = new Connections(databaseSettings(), { role: 'cli', size: 1, timeoutMs });
  try {
    return await work(database);
  } catch (error) {
    if (!hasCode(error, 'UNAVAILABLE')) throw error;
    throw new LeaseholdError(
      'UNAVAILABLE',
      `Postgres gave no answer (${reasonOf(error)}). Check DATABASE_URL and the server, or raise --timeout-ms.`,
    );
  } finally {
    await database.close();
  }
}

/** The driver's own words, without the advice that the library gives to a service. */
export function reasonOf(error: unknown): string {
  return messageOf(hasCode(error, 'UNAVAILABLE') ? (error.cause ?? error) : error);
}

/** Rejects if the server or the schema's format is one that this release cannot work with. */
export async function isInstalled(query: Query): Promise<boolean> {
  return (await journalSchema.inspect(query)) === undefined;
}
