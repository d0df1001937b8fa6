import { join } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { releaseFolder } from '../support/release.ts';

/** Whose source a process runs. */
export type Version = 'release' | 'current';
export type Library = Awaited<ReturnType<typeof loadLibrary>>;

export function importFrom(version: Version, path: string): Promise<any> {
  const folder = version === 'release' ? releaseFolder() : fileURLToPath(new URL('../..', import.meta.url));
  return import(pathToFileURL(join(folder, path)).href);
}

export async function loadLibrary(version: Version) {
  const { createLeasehold, withLeasehold } = await importFrom(version, 'src/index.ts');
  const { createPermissions, permissionEntities } = await importFrom(version, 'src/permissions/index.ts');
  const reads = version === 'release' ? {} : { reads: 'all' };
  return { reads, createLeasehold, withLeasehold, createPermissions, permissionEntities };
}
