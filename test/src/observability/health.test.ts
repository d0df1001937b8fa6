import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { lacksRedis, RedisServer } from '../../support/redis-server.ts';
import { Note, record, textQuery, withNotes } from './notes.ts';

const HEALTHY = { ready: true, listener: 'listening', redis: 'off', problems: [] };

describe('health', () => {
  test('is not ready while cut off, though the lease still runs, and recovers', async () => {
    const { db, proxy, url, warnings } = await withNotes();
    await expect.poll(() => db.health()).toEqual(HEALTHY);
    proxy.fail('cut');
    const health = await db.health();
    expect(health.ready).toBe(false);
    expect(health.problems[0]).toContain('Postgres gave no answer');
    expect(warnings).toContainEqual(expect.stringMatching(/^\[leasehold\] CATCH_UP_FAILED: /));
    expect(JSON.stringify([health, warnings])).not.toContain(new URL(url).password);

    proxy.heal();
    await expect.poll(() => db.health()).toEqual(HEALTHY);
  });

  test('stays ready without the listener, and says so', async () => {
    const { db, proxy } = await withNotes();
    proxy.fail('cut', ['listen']);
    await expect
      .poll(() => db.health())
      .toEqual({ ...HEALTHY, listener: 'connecting', problems: [expect.stringContaining('heartbeat')] });
  });

  test('names a table whose trigger was dropped, until it is back', async () => {
    const { db, sql } = await withNotes();
    await sql('drop trigger leasehold_update on note');
    await expect
      .poll(() => db.health())
      .toEqual({
        ...HEALTHY,
        problems: [expect.stringMatching(/public.note is not cached.*leasehold install/)],
      });
    await sql("select leasehold.watch('note')");
    expect(await db.health()).toEqual(HEALTHY);
  });

  test('is not ready after close, and does not reject', async () => {
    const { db } = await withNotes();
    await db.close();
    expect(await db.health()).toMatchObject({ ready: false, listener: 'closed' });
  });

  test.skipIf(lacksRedis())('stays ready when Redis goes down', async () => {
    const redis = await RedisServer.create();
    onTestFinished(() => redis.destroy());
    const { db } = await withNotes({ redis: redis.url });
    await expect.poll(() => db.health()).toEqual({ ...HEALTHY, redis: 'up' });
    await redis.stop();
    await db.repository(Note).findOne(1);
    await expect
      .poll(() => db.health())
      .toEqual({ ...HEALTHY, redis: 'down', problems: [expect.stringContaining('Redis')] });
  });
});

describe('warnings', () => {
  const notCached = (lines) => lines.filter((line) => line.includes('NOT_CACHED'));

  test('reach the logger once, and the channel every time', async () => {
    const { db, name, warnings } = await withNotes();
    const events = record('leasehold:warning', name);
    const drafts = textQuery(db, 'draft');
    await drafts.get(1);
    await drafts.get(2);
    const event = { database: name, code: 'NOT_CACHED', message: expect.stringContaining('query:draft') };
    expect(events.filter(({ code }) => code === 'NOT_CACHED')).toEqual([event, event]);
    expect(notCached(warnings)).toEqual([`[leasehold] NOT_CACHED: ${events.at(-1).message}`]);
  });

  test('go to the console when there is no logger', async () => {
    const warn = vi.spyOn(console, 'warn').mockImplementation(() => {});
    onTestFinished(() => warn.mockRestore());
    const { db } = await withNotes({ logger: undefined });
    await textQuery(db, 'draft').get(1);
    expect(notCached(warn.mock.calls.flat())).toHaveLength(1);
  });

  test.each([
    ['throws', () => JSON.parse('{')],
    ['rejects', () => Promise.reject(new Error('the log server is down'))],
  ])('to a logger that %s do not stop an eviction', async (_, fail) => {
    const lines = [];
    const { db, sql } = await withNotes({ logger: { warn: (line) => (lines.push(line), fail()) } });
    const labels = textQuery(db, 'label');
    await labels.get(1);
    await sql("alter table label disable trigger all; update label set text = 'new'");
    expect(await labels.get(1, { consistency: 'strict' })).toBe('new');
    expect(lines).toContainEqual(expect.stringContaining('TABLE_UNTRACKED'));
  });
});
