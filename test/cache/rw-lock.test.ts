import { expect, test } from 'vitest';
import { ReaderWriterLock } from '../../cache/rw-lock.ts';
import { deferred } from '../../cache/support/deferred.ts';
import { now } from '../../cache/support/time.ts';

const patiently = () => now() + 100_000;

test('readers share it, and a waiting writer goes before later readers', async () => {
  const lock = new ReaderWriterLock();
  const [order, release] = [[], deferred()];
  const enter = (name, until?) => () => order.push(name) && until;
  const all = [
    lock.read(patiently(), enter('first reader', release.promise)),
    lock.read(patiently(), enter('second reader', release.promise)),
    lock.write(patiently(), enter('writer')),
    lock.read(patiently(), enter('late reader')),
  ];
  await new Promise(setImmediate);
  expect([order, lock.readable]).toEqual([['first reader', 'second reader'], false]);
  release.resolve();
  await Promise.all(all);
  expect([order.slice(2), lock.readable]).toEqual([['writer', 'late reader'], true]);
});

test('writers exclude each other, and one that throws lets go', async () => {
  const lock = new ReaderWriterLock();
  const [order, release] = [[], deferred()];
  const first = lock.write(patiently(), () => release.promise);
  const second = lock.write(patiently(), () => order.push('second'));
  await new Promise(setImmediate);
  expect(order).toEqual([]);
  release.reject(new Error('failed'));
  await expect(first).rejects.toThrow('failed');
  await second;
  expect(order).toEqual(['second']);
});

test('a nested read does not queue behind a writer that waits for the outer one', async () => {
  const lock = new ReaderWriterLock();
  const writerWaits = deferred();
  const outer = lock.read(patiently(), () =>
    writerWaits.promise.then(() => lock.read(patiently(), () => 'nested')),
  );
  const writer = lock.write(patiently(), () => 'written');
  writerWaits.resolve();
  expect(await Promise.all([outer, writer])).toEqual(['nested', 'written']);
});

test('an upgrade is an error, but work that outlives its read may write', async () => {
  const lock = new ReaderWriterLock();
  await expect(lock.read(patiently(), () => lock.write(patiently(), () => {}))).rejects.toMatchObject({
    code: 'LOCK_UPGRADE',
  });

  const readEnded = deferred();
  let later;
  await lock.read(
    patiently(),
    () => void (later = readEnded.promise.then(() => lock.write(patiently(), () => 'written'))),
  );
  readEnded.resolve();
  expect(await later).toBe('written');
});

test('a writer that times out lets in the readers behind it', async () => {
  const lock = new ReaderWriterLock();
  const release = deferred();
  const slow = lock.read(patiently(), () => release.promise);
  const writer = lock.write(now() + 1, () => {});
  const behind = lock.read(patiently(), () => 'read');
  await expect(writer).rejects.toMatchObject({ code: 'LOCK_TIMEOUT' });
  expect(await behind).toBe('read');
  release.resolve();
  await slow;
});
