import { spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { availableParallelism, cpus, machine, totalmem, type } from 'node:os';
import { postgresBinaries } from '../../scripts/postgres-binaries.ts';

const ROOT_PACKAGES = ['@mikro-orm/core', 'pg', 'ioredis', 'lru-cache', 'express', 'fastify'];

function manifest(path: string) {
  return JSON.parse(readFileSync(new URL(`../../${path}/package.json`, import.meta.url), 'utf8'));
}

/** The hardware and versions, as a paragraph. Figures taken under different paragraphs never share the page. */
export function describeSetup(quick: boolean): string {
  const versions = (folder: string, names: readonly string[]) =>
    names.map((name) => `${name} ${manifest(`${folder}/${name}`).version}`);
  const libraries = [
    ...versions('node_modules', ROOT_PACKAGES),
    ...versions('bench/node_modules', Object.keys(manifest('bench').dependencies)),
  ];
  const postgres = postgresBinaries().version;
  const redis = /v=(\S+)/.exec(
    spawnSync('redis-server', ['--version'], { encoding: 'utf8' }).stdout ?? '',
  )?.[1];
  return [
    ...(quick ? ['**A run with `--quick`: its sizes are shrunk, and its figures mean little.**'] : []),
    `Measured on ${availableParallelism()} cores of ${cpus()[0]?.model.trim()} with ${Math.round(totalmem() / 2 ** 30)} GiB of memory, ${type()} ${machine()}.`,
    `Node ${process.versions.node}, PostgreSQL ${postgres}${redis ? ` and Redis ${redis}` : ''} share those cores and talk over loopback.`,
    `Libraries: ${libraries.join(', ')}.`,
  ].join('\n');
}
