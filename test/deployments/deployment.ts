import { onTestFinished } from 'vitest';
import { PostgresServer } from '../../scripts/postgres-server.ts';
import { Note, NOTE_TABLE, range, readersOf, seedSql } from '../cache/redis/notes.ts';
import { NEVER_MS } from '../support/faulty-service.ts';
import { startPermissionService } from '../support/service.ts';

export const IDS = range(5);

/** A server of the test's own. */
export async function startPostgres(settings = {}) {
  const server = await PostgresServer.create({ settings });
  onTestFinished(() => server.destroy());
  return server;
}

/** A service with no heartbeat, unless the options give it one: what it sees unasked came by NOTIFY. */
export async function startReader(url, options = {}) {
  const service = await startPermissionService(url, {
    entities: [Note],
    maxStalenessMs: NEVER_MS,
    timeoutMs: 60_000,
    ...options,
  });
  return { ...service, ...readersOf(service) };
}

/** Makes the notes and their users with `sql`, and a service at `url` that has them all in its cache. */
export async function startWarmReader(url, sql, options = {}) {
  await sql(NOTE_TABLE);
  const service = await startReader(url, options);
  await sql(seedSql(IDS.length));
  await service.db.sync();
  await service.read(IDS);
  return service;
}

export const PARTITIONED_NOTES = `
  ${NOTE_TABLE} partition by range (id);
  create table note_low partition of note for values from (0) to (10);
  create table note_high partition of note for values from (10) to (20) partition by list (id);
  create table note_high_rest partition of note_high default`;

/** By the repository. A missing note is undefined. */
export const titlesOf = ({ db }, ids) =>
  Promise.all(ids.map((id) => db.scope(async () => (await db.repository(Note).findOne({ id }))?.title)));
