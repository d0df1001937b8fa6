import { LeaseholdError } from './errors.ts';
import type { InstallMode } from './postgres/install.ts';
import { isPostgresUrl } from './postgres/url.ts';
import type { RedisClient } from './redis/redis-store.ts';
import type { Logger } from './reporter.ts';
import { isPlainObject } from './support/plain-data.ts';

export interface CacheOptions {
  /** No read misses a change committed longer ago than this. Default 1000. */
  maxStalenessMs?: number | undefined;
  /** While changes keep coming, the time between two looks for them. A large fleet raises it. Default 50. */
  pollIntervalMs?: number | undefined;
  /** How long a read waits for Postgres. Default 5000. */
  timeoutMs?: number | undefined;
  /** The most entries in memory, over all caches. Default 100,000. */
  maxEntries?: number | undefined;
  /** The most bytes in memory, by estimate. Default 256 MiB. */
  maxBytes?: number | undefined;
  /** A URL, or an ioredis `Redis` or `Cluster`, for a tier that all processes share. */
  redis?: string | RedisClient | undefined;
  /** Signs entries in Redis, so that the right to write there grants nothing. */
  redisSecret?: string | undefined;
  /** How long a miss waits for Redis before it goes to Postgres. Default 250. */
  redisTimeoutMs?: number | undefined;
  /** A direct connection for LISTEN, for use behind a transaction pooler. */
  listenUrl?: string | undefined;
  /** `'auto'` (default) creates what is missing. `'verify'` runs no DDL and names what is missing. */
  install?: InstallMode | undefined;
  /** How long journal rows are kept at least, which is also how long entries live in Redis. Default 15 minutes. */
  journalRetentionMs?: number | undefined;
  /** The share of hits, from 0 (default) to 1, to read again from Postgres and compare. */
  auditRate?: number | undefined;
  /** Where warnings go. Default `console`. */
  logger?: Logger | undefined;
}

export const POLL_INTERVAL_MS = 50;
const LONGEST_TIMER_MS = 1_000_000_000;
const NUMBERS = {
  maxStalenessMs: { preset: 1000, least: 1, most: LONGEST_TIMER_MS },
  pollIntervalMs: { preset: POLL_INTERVAL_MS, least: 1, most: LONGEST_TIMER_MS },
  timeoutMs: { preset: 5000, least: 1, most: LONGEST_TIMER_MS },
  maxEntries: { preset: 100_000, least: 1, most: 10_000_000 },
  maxBytes: { preset: 256 * 2 ** 20, least: 1024, most: 2 ** 40 },
  redisTimeoutMs: { preset: 250, least: 1, most: 60_000 },
  journalRetentionMs: { preset: 15 * 60_000, least: 100, most: LONGEST_TIMER_MS },
} as const;
const OTHERS = ['redis', 'redisSecret', 'listenUrl', 'install', 'auditRate', 'logger'];

export type CacheSettings = Record<keyof typeof NUMBERS | 'auditRate', number> & {
  install: InstallMode;
} & Pick<CacheOptions, 'redis' | 'redisSecret' | 'listenUrl' | 'logger'>;

/** The message never repeats the value, which may hold a password. */
export function invalidOption(name: string, expected: string): LeaseholdError {
  return new LeaseholdError('INVALID_OPTION', `The option ${name} must be ${expected}.`);
}

/** A number, a promise or a Map has no unknown property, and would pass for no options at all. */
export function requireOptionsObject(options: unknown, example: string): asserts options is object {
  if (isPlainObject(options) || Object.prototype.toString.call(options) === '[object Object]') return;
  throw new LeaseholdError(
    'INVALID_OPTION',
    `That is no option. Options go in an object, as in { ${example}: … }.`,
  );
}

/** A misspelt option would otherwise be a safeguard silently left off. */
export function refuseUnknownOptions(options: unknown, known: readonly string[]): void {
  requireOptionsObject(options, known[0]!);
  for (const name in options) {
    const isInheritedMethod = (): boolean =>
      !Object.hasOwn(options, name) && typeof options[name as never] === 'function';
    if (!known.includes(name) && !isInheritedMethod()) throw unknownOption(name, known);
  }
}

export function unknownOption(name: string, known: readonly string[]): LeaseholdError {
  return new LeaseholdError('INVALID_OPTION', `There is no option ${name}. Use one of: ${known.join(', ')}.`);
}

function isUrl(value: unknown, scheme: RegExp): boolean {
  return typeof value === 'string' && scheme.test(value) && URL.canParse(value);
}

export function resolveSettings(options: CacheOptions): CacheSettings {
  refuseUnknownOptions(options, [...Object.keys(NUMBERS), ...OTHERS]);
  const numbers = Object.entries(NUMBERS).map(([name, { preset, least, most }]) => {
    const value = options[name as keyof typeof NUMBERS] ?? preset;
    if (Number.isInteger(value) && value >= least && value <= most) return [name, value] as const;
    throw invalidOption(name, `a whole number from ${least} to ${most}`);
  });
  const { install = 'auto', auditRate = 0, redis, redisSecret, listenUrl, logger } = options;
  if (install !== 'auto' && install !== 'verify') throw invalidOption('install', "'auto' or 'verify'");
  if (typeof auditRate !== 'number' || !(auditRate >= 0 && auditRate <= 1)) {
    throw invalidOption('auditRate', 'a number from 0 to 1');
  }
  if (
    redis !== undefined &&
    !isUrl(redis, /^rediss?:\/\//) &&
    typeof (redis as RedisClient)?.mgetBuffer !== 'function'
  ) {
    throw invalidOption('redis', 'a redis:// or rediss:// URL, or an ioredis client');
  }
  if (redisSecret !== undefined && (typeof redisSecret !== 'string' || redisSecret.length < 16)) {
    throw invalidOption('redisSecret', 'a string of at least 16 characters');
  }
  if (listenUrl !== undefined && !isPostgresUrl(listenUrl)) {
    throw invalidOption('listenUrl', 'a postgres:// URL');
  }
  if (logger !== undefined && typeof logger?.warn !== 'function')
    throw invalidOption('logger', 'an object with warn()');
  const resolved = Object.fromEntries(numbers) as Record<keyof typeof NUMBERS, number>;
  return { ...resolved, install, auditRate, redis, redisSecret, listenUrl, logger };
}
