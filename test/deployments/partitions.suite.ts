import { describe, expect, test } from 'vitest';
import { useTopology } from '../cache/redis/topologies.ts';
import { PATIENT } from '../cache/redis/world.ts';
import { createDatabase } from '../support/database.ts';
import { lacksRedis } from '../support/redis-server.ts';
import { PARTITIONED_NOTES, startReader, titlesOf } from './deployment.ts';

const IDS = [1, 2, 11, 12, 21, 31];
const STEPS = [
  "insert into note values (1, 'through the parent'), (11, 'through the parent')",
  "update note_low set title = 'straight to a partition'",
  "insert into note_high_rest values (12, 'two levels down')",
  'update note set id = 2 where id = 11',
  'create table note_new partition of note for values from (20) to (30)',
  "insert into note_new values (21, 'in a new partition')",
  `create table loaded (like note); insert into loaded values (31, 'attached');
   alter table note attach partition loaded for values from (30) to (40)`,
  "update loaded set title = 'in an attached partition'",
  'truncate note_new',
  'alter table note detach partition loaded concurrently',
  'drop table note_high',
  'truncate note',
];

describe.skipIf(lacksRedis())('a partitioned table', () => {
  const topology = useTopology();

  test('stays cached and right through its whole life, in memory and in Redis', async () => {
    const { url, sql } = await createDatabase();
    await sql(PARTITIONED_NOTES);
    const options = { ...PATIENT, redis: topology.url };
    const running = await startReader(url, options);
    for (const step of STEPS) {
      await sql(step);
      const rows = await sql('select id, title from note');
      const expected = IDS.map((id) => rows.find((row) => row.id === id)?.title);

      // It meets in Redis what the running service shared before this step.
      const fresh = await startReader(url, options);
      expect(await titlesOf(fresh, IDS), step).toEqual(expected);
      await Promise.all([fresh.db.close(), fresh.orm.close()]);

      await running.db.sync();
      expect(await titlesOf(running, IDS), step).toEqual(expected);
      const { hits } = running.db.stats();
      expect(await titlesOf(running, IDS), step).toEqual(expected);
      expect(running.db.stats().hits, step).toBe(hits + IDS.length);
    }
    expect(running.warnings).toEqual([]);
  });

  test('a write to one row leaves the others warm', async () => {
    const { url, sql } = await createDatabase();
    await sql(`${PARTITIONED_NOTES}; ${STEPS[0]}`);
    const options = { ...PATIENT, redis: topology.url };
    await titlesOf(await startReader(url, options), IDS);
    await expect.poll(() => topology.keys()).toHaveLength(IDS.length);
    await sql("update note_low set title = 'new'");
    const next = await startReader(url, options);
    expect((await titlesOf(next, IDS))[0]).toBe('new');
    expect(next.db.stats()).toMatchObject({ sharedHits: IDS.length - 1, loads: 1 });
  });
});
