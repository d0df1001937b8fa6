// Starts a throwaway Postgres and two services, each in its own process and on loopback only.
import { type ChildProcess, fork } from 'node:child_process';
import { once } from 'node:events';
import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import pg from 'pg';
import { PostgresServer } from '../../scripts/postgres-server.ts';
import { seed } from './seed.ts';

const PULSE_EVERY_MS = 500;
const stopping = new AbortController();
const { signal } = stopping;
const services: { child: ChildProcess; exited: Promise<unknown> }[] = [];

function fail(error: unknown): void {
  if (signal.aborted) return;
  console.error(error instanceof Error ? error.message : error);
  process.exitCode = 1;
  stopping.abort();
}

async function startService(name: string, env: Record<string, string>): Promise<string> {
  signal.throwIfAborted();
  const child = fork(new URL(`${name}/service.ts`, import.meta.url), { env: { ...process.env, ...env } });
  services.push({ child, exited: once(child, 'exit').then(() => fail(`The ${name} service has stopped.`)) });
  const [address] = await once(child, 'message', { signal });
  return address;
}

/** A writer that knows nothing of Leasehold. */
async function keepPulsing(url: string): Promise<void> {
  const pool = new pg.Pool({ connectionString: url, allowExitOnIdle: true }).on('error', fail);
  for (;;) {
    await pool.query('update pulse set written_at_ms = $1', [Date.now()]);
    await sleep(PULSE_EVERY_MS, undefined, { signal });
  }
}

async function run(postgres: PostgresServer): Promise<void> {
  const DATABASE_URL = postgres.url();
  await seed(DATABASE_URL);
  const ARTICLES_URL = await startService('articles', { DATABASE_URL });
  const adminUrl = await startService('admin', { DATABASE_URL, ARTICLES_URL });
  const urlFile = join(postgres.folder, 'url');
  await writeFile(urlFile, DATABASE_URL, { mode: 0o600 });

  console.log(`
  Admin (Express)      ${adminUrl}
  Articles (Fastify)   ${ARTICLES_URL}/?as=bob
  Postgres             psql "$(cat ${urlFile})"

Sign in to the admin page as ada, untick article:read for reader, and reload bob's articles.
The sign-in takes any name with no password. It is only for this example.
Ctrl-C stops everything and deletes the database.`);
  await keepPulsing(DATABASE_URL);
}

for (const name of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(name, () => stopping.abort());
console.log('Starting Postgres and two services...');
const postgres = await PostgresServer.create({ ownProcessGroup: true }).catch(fail);
if (postgres) await run(postgres).catch(fail);

for (const { child } of services) if (child.connected) child.disconnect();
await Promise.all(services.map(({ exited }) => exited));
await postgres?.destroy();
console.log('Stopped.');
