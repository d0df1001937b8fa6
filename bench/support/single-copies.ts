// Some peers bring an ioredis or lru-cache of their own. Every contender must run on the same copy: the root's.
import { createRequire, registerHooks } from 'node:module';
import { pathToFileURL } from 'node:url';

const SHARED = /^(@mikro-orm\/[^/]+|pg|ioredis|lru-cache)($|\/)/;
const PEERS = new URL('../node_modules/', import.meta.url).href;
const ROOT = new URL('../../package.json', import.meta.url).href;
const fromRoot = createRequire(ROOT);

registerHooks({
  resolve(specifier, context, next) {
    if (!SHARED.test(specifier)) return next(specifier, context);
    const found = next(specifier, { ...context, parentURL: ROOT });
    // require() takes no notice of another parentURL.
    return found.url.startsWith(PEERS)
      ? { ...found, url: pathToFileURL(fromRoot.resolve(specifier)).href }
      : found;
  },
});
