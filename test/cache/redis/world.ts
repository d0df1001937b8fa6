import { expect } from 'vitest';
import { createDatabase } from '../../support/database.ts';
import { startPermissionService } from '../../support/service.ts';
import { Note, NOTE_TABLE, range, readersOf, seedSql } from './notes.ts';

/** Long enough that a slow machine neither lapses a lease nor gives up on Redis. */
export const PATIENT = { maxStalenessMs: 600_000, timeoutMs: 60_000, redisTimeoutMs: 1000 };

export async function startReader(url, options) {
  const service = await startPermissionService(url, { entities: [Note], ...PATIENT, ...options });
  return { ...service, ...readersOf(service) };
}

/** A seeded database with nothing running. `redis()` gives each service that starts on it its option. */
export async function createWorld(redis, count = 20) {
  const database = await createDatabase();
  const ids = range(count);
  const start = (options) => startReader(database.url, { redis: redis(), ...options });
  await database.sql(NOTE_TABLE);
  await (await start({ redis: undefined })).db.close();
  await database.sql(seedSql(count));
  return {
    ...database,
    ids,
    start,
    /** One whole life of a service: it starts, reads everything and stops. */
    async run(options) {
      const service = await start(options);
      const answers = await service.read(ids);
      await service.db.close();
      await service.orm.close();
      const { count: countOf, warnings } = service;
      return { answers, shared: countOf('sharedHits'), loads: countOf('loads'), warnings };
    },
    /** Waits until every snapshot sees what has committed by now. Returns a function that prunes just that far. */
    async markHistory() {
      const [{ xid }] = await database.sql('select pg_current_xact_id()::text as xid');
      const isPast = `select pg_snapshot_xmin(pg_current_snapshot()) > '${xid}' as past`;
      await expect.poll(() => database.sql(isPast), { timeout: 100_000 }).toEqual([{ past: true }]);
      return async () => {
        await database.sql(`update leasehold.state set horizon = '${xid}', next_horizon = '${xid}';
          delete from leasehold.journal where xid < '${xid}'`);
        expect(await database.sql('select from leasehold.journal')).toEqual([]);
      };
    },
  };
}

export const redisState = async ({ db }) => (await db.health()).redis;
