import type { CacheEngine } from '../../cache/engine.ts';
import { invalidOption } from '../../cache/settings.ts';
import { isPlainObject } from '../../cache/support/plain-data.ts';

/** Where a client carries the token that lets it see its writes on any instance, under the usual name or your own. */
export type TokenOption = 'cookie' | 'header' | { cookie: string } | { header: string };

/** What Node's HTTP/1 and HTTP/2 requests have in common. */
export interface TokenRequest {
  readonly method?: string | undefined;
  readonly headers: Readonly<Record<string, string | string[] | undefined>>;
}

export interface TokenResponse {
  writeHead(status: number, ...rest: unknown[]): unknown;
  getHeader(name: string): unknown;
  setHeader(name: string, value: string | string[]): unknown;
}

/** Returns what the request must wait for, if anything. That never rejects. */
export type TokenCarrier = (request: TokenRequest, response: TokenResponse) => Promise<void> | undefined;

const USUAL_NAME = 'leasehold-token';
const NAME = /^[\w-]{1,100}$/;
const READING_METHODS = new Set<unknown>(['GET', 'HEAD', 'OPTIONS']);
/** A GET that writes, such as a link in an email, usually ends with one of these. */
const TEMPORARY_REDIRECTS = new Set([302, 303, 307]);
/** Once every instance's `maxStalenessMs` has passed, a token adds nothing. */
const SHORTEST_LIFE_SECONDS = 60;

export function tokenCarrier(engine: CacheEngine, option: TokenOption): TokenCarrier {
  const [place, name] = placeOf(option);
  const life = Math.max(SHORTEST_LIFE_SECONDS, Math.ceil(engine.maxStalenessMs / 1000));
  const inCookies = new RegExp(`(?:^|;)\\s*${name}=([^;]*)`);
  // Browsers drop a cookie with such a prefix unless it is secure.
  const secure = /^__(secure|host)-/i.test(name) ? '; Secure' : '';
  const served = new WeakSet<TokenRequest>();

  return (request, response) => {
    if (served.has(request)) return undefined;
    served.add(request);
    const { headers, method } = request;
    addToHead(response, (status) => {
      if (place === 'header') return [name, engine.tokenNow()];
      // A cookie on every page would keep shared caches from storing any.
      if (READING_METHODS.has(method) && !TEMPORARY_REDIRECTS.has(status)) return undefined;
      const cookie = `${name}=${engine.tokenNow()}; Max-Age=${life}; Path=/; HttpOnly; SameSite=Lax${secure}`;
      return ['set-cookie', cookie];
    });
    const token = place === 'header' ? headers[name] : inCookies.exec(String(headers.cookie))?.[1];
    if (!token || !engine.isUsable || engine.hasSeen(token)) return undefined;
    // If no catch-up comes, reads go to Postgres. A request that reads nothing need not fail.
    return engine.freshness.followOwnCommit(false);
  };
}

function placeOf(option: TokenOption): ['cookie' | 'header', string] {
  const [given, ...more] = isPlainObject(option) ? Object.entries(option) : [[option, USUAL_NAME]];
  const [place, name] = given ?? [];
  if (more.length === 0 && typeof name === 'string' && NAME.test(name)) {
    if (place === 'cookie') return [place, name];
    if (place === 'header') return [place, name.toLowerCase()];
  }
  throw invalidOption('token', "'cookie', 'header', { cookie: name } or { header: name }");
}

/** Asks at the last moment, when the handler's writes are done. */
function addToHead(
  response: TokenResponse,
  headerFor: (status: number) => readonly [name: string, value: string] | undefined,
): void {
  const { writeHead } = response;
  response.writeHead = function (status, ...rest) {
    const header = headerFor(status);
    if (!header) return writeHead.call(this, status, ...rest);
    const [name, value] = header;
    // Headers that are passed here, as Fastify's are, replace those of the same name that were set before.
    const isOurs = (key: unknown): boolean => String(key).toLowerCase() === name;
    const given = rest.find((part): part is object => typeof part === 'object' && part !== null);
    const pairs = given ? pairsOf(given) : [];
    const passed = pairs.filter(([key]) => isOurs(key)).flatMap(([, values]) => values);
    const others = passed.length > 0 ? passed : [this.getHeader(name) ?? []].flat();
    const values = name === 'set-cookie' ? [...others.map(String), value] : value;
    if (!given) {
      this.setHeader(name, values);
      return writeHead.call(this, status, ...rest);
    }
    const all = [...pairs.filter(([key]) => !isOurs(key)), [name, values]];
    const merged = !Array.isArray(given)
      ? Object.fromEntries(all)
      : Array.isArray(given[0])
        ? all
        : all.flat();
    return writeHead.call(this, status, ...rest.map((part) => (part === given ? merged : part)));
  };
}

/** Node takes an object, a list of pairs, or names and values in turn. */
function pairsOf(headers: object): unknown[][] {
  if (!Array.isArray(headers)) return Object.entries(headers);
  if (Array.isArray(headers[0])) return headers as unknown[][];
  return headers.flatMap((name, at) => (at % 2 === 0 ? [[name, headers[at + 1]]] : []));
}
