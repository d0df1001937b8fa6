import { expect, test } from 'vitest';
import { Polling } from '../../../cache/freshness/polling.ts';
import { Snapshot } from '../../../cache/postgres/snapshot.ts';
import { POLL_INTERVAL_MS } from '../../../cache/settings.ts';

const reply = (isBusy, snapshot = '10:10:', newerXids = 0) => ({
  bell: { isBusy, newerXids },
  snapshot: new Snapshot(snapshot),
  changes: [],
});

/** Steps through the milliseconds, with a listener that does as it is told. */
function run({ untilMs, ringsAt, replyAt, intervalMs = 40 }) {
  const polling = new Polling(intervalMs);
  const [looks, heard] = [[], []];
  let isMuted = false;
  for (let time = 0; time < untilMs; time++) {
    if (!isMuted && ringsAt(time)) {
      heard.push(time);
      polling.noteRing(time);
    }
    if (polling.dueAt > time) continue;
    looks.push(time);
    polling.noteSent(time, false);
    polling.noteReply(replyAt(time), time);
    if (isMuted && !polling.isMuted) polling.noteRing(time);
    ({ isMuted } = polling);
  }
  return { looks, heard };
}

const looksOf = (world) => run(world).looks;

test('a lone ring is answered at once, and followed by one more look', () => {
  const looks = looksOf({
    untilMs: 300,
    ringsAt: (time) => time % 100 === 0,
    replyAt: (time) => reply(time % 100 < 40),
  });
  expect(looks).toEqual([0, 40, 100, 140, 200, 240]);
});

test.each([40, 250])('rings without end cause one look in %i ms, after the first four', (intervalMs) => {
  const looks = looksOf({ untilMs: 10_000, intervalMs, ringsAt: () => true, replyAt: () => reply(true) });
  expect(looks).toHaveLength(10_000 / intervalMs + 3);
});

test.each([
  ['listed in the snapshot', '8:10:8', 0],
  ['newer than the snapshot', '10:10:', 1],
])('an open transaction that is %s is polled for until it ends, less often as it ages', (_, open, newer) => {
  const looks = looksOf({
    untilMs: 20_000,
    ringsAt: (time) => time === 0,
    replyAt: (time) => (time < 4000 ? reply(time < 40, open, newer) : reply(false, '11:11:')),
  });
  expect(looks.slice(0, 21)).toEqual(Array.from({ length: 21 }, (_, n) => 40 * n));
  expect(looks.length).toBeLessThan(60);
  expect(looks.filter((time) => time >= 4000)).toEqual([expect.toSatisfy((time) => time <= 4200)]);
});

test('a transaction that began after the bell fell still will ring, so nobody polls for it', () => {
  const looks = looksOf({
    untilMs: 1000,
    ringsAt: (time) => time === 0,
    replyAt: (time) => (time <= 40 ? reply(time < 40, '8:10:8') : reply(false, '10:12:10')),
  });
  expect(looks).toEqual([0, 40, 80]);
});

test('a ring during a catch-up is not lost, and asked-for catch-ups do not delay it', () => {
  const polling = new Polling(40);
  for (let time = 0; time < 10; time++) polling.noteSent(time, true);
  polling.noteRing(9);
  polling.noteReply(reply(false), 9);
  expect(polling.dueAt).toBeLessThan(10);
});

test.each([40, 250])(
  'busy writers are found every %i ms with no ring, and a lone ring is heard afterwards',
  (intervalMs) => {
    const { looks, heard } = run({
      untilMs: 8000,
      intervalMs,
      ringsAt: (time) => (time < 5000 && time % 20 === 0) || time === 7000,
      replyAt: (time) => reply(time < 5020 || (time >= 7000 && time < 7040)),
    });
    expect(heard.filter((time) => time > 500)).toEqual([7000]);
    expect(looks.filter((time) => time >= 1000 && time < 5000)).toHaveLength(4000 / intervalMs);
    expect(looks.filter((time) => time > 5000 + 5 * intervalMs)).toEqual([7000, 7000 + intervalMs]);
  },
);

test.each([0, 1000])('ten rings a second are all answered at once, after %i ms of many', (noisyMs) => {
  const { heard, looks } = run({
    untilMs: 10_000,
    intervalMs: POLL_INTERVAL_MS,
    ringsAt: (time) => time % (time < noisyMs ? 20 : 101) === 0,
    replyAt: (time) => reply(time < noisyMs || time % 101 < 40),
  });
  const lone = Array.from({ length: 50 }, (_, at) => (50 + at) * 101);
  expect(heard.filter((time) => time > 5000)).toEqual(lone);
  expect(looks).toEqual(expect.arrayContaining(lone));
});

test('a writer that kept quiet after a ring that went unheard is polled for', () => {
  const { looks } = run({
    untilMs: 3000,
    intervalMs: 100,
    ringsAt: (time) => time < 1000 && time % 20 === 0,
    // Its ring and its write both fall between two looks.
    replyAt: (time) => (time < 1150 ? reply(time < 1000) : reply(false, '10:11:10')),
  });
  expect(looks.at(-1)).toBeGreaterThan(2800);
});

test('every ring is heard on a schema with no bell', () => {
  const replyAt = () => ({ ...reply(false), bell: undefined });
  expect(run({ untilMs: 1000, ringsAt: () => true, replyAt }).heard).toHaveLength(1000);
});

test('a ring is followed by another look there too, since writers of a newer schema may keep quiet', () => {
  const replyAt = () => ({ ...reply(false), bell: undefined });
  expect(looksOf({ untilMs: 1000, ringsAt: (time) => time === 100, replyAt })).toEqual([100, 140]);
});
