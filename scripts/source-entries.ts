import { readFileSync } from 'node:fs';

const root = new URL('../', import.meta.url);
const { exports } = JSON.parse(readFileSync(new URL('package.json', root), 'utf8')) as {
  exports: Record<string, { default?: string }>;
};

/** Each public entry, such as `leasehold/permissions`, with the source file that it is built from. */
export const sourceEntries: ReadonlyMap<string, URL> = new Map(
  Object.entries(exports).flatMap(([subpath, { default: built }]) =>
    built
      ? [[`leasehold${subpath.slice(1)}`, new URL(built.replace('dist/', '').replace(/js$/, 'ts'), root)]]
      : [],
  ),
);
