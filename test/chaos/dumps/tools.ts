import { execFile } from 'node:child_process';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { postgresBinaries } from '../../../scripts/postgres-binaries.ts';
import { GIVE_UP_MS } from '../wait.ts';

const pathOf = (tool: string): string => join(postgresBinaries().folder, tool);

/** The copy of PostgreSQL that comes from npm has none. */
export const hasDumpTools = (): boolean => existsSync(pathOf('pg_dump'));

export async function runTool(name: 'pg_dump' | 'pg_restore', url: string, ...flags: string[]) {
  await promisify(execFile)(pathOf(name), [`--dbname=${url}`, ...flags], { timeout: GIVE_UP_MS });
}
