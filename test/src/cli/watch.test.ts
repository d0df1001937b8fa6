import { expect, onTestFinished, test } from 'vitest';
import { FaultProxy } from '../../support/fault-proxy.ts';
import { leasehold, start, withItems } from './command.ts';

async function watching(url, ...args) {
  const run = start(url, ['watch', ...args]);
  await expect.poll(() => run.seen.stderr).toContain('Watching');
  const lines = () => run.seen.stdout.split('\n').slice(0, -1);
  return { ...run, lines, changes: () => lines().map((line) => line.replace(/^\S+Z +/, '')) };
}

test('it shows each commit and no rollback, and Ctrl-C ends it with 0', async () => {
  const { url, sql } = await withItems('--table', 'item');
  const { child, ended, changes } = await watching(url);
  await sql('begin; delete from item; rollback');
  await sql("update item set sku = e'z\\033\\n' where id = 1");
  await expect.poll(changes).toEqual(['public.item  id=1  sku=a  sku=z\\u001b\\u000a']);
  await sql('truncate item');
  await expect.poll(() => changes().at(-1)).toBe('public.item  (whole table)');
  child.kill('SIGINT');
  expect(await ended).toMatchObject({ code: 0, stderr: 'Watching public.item. Stop with Ctrl-C.\n' });
});

test('--table narrows it, --json gives a line a change, and a quiet table is polled', async () => {
  const { url, sql } = await withItems('--quiet-table', 'item:id', '--permissions');
  const { lines } = await watching(url, '--json', '--table', 'item');
  await sql("insert into rbac.users values ('ada'); delete from item where id = 2");
  await expect
    .poll(() => lines().map((line) => JSON.parse(line)))
    .toEqual([
      {
        time: expect.any(String),
        table: 'public.item',
        wholeTable: false,
        keys: [{ key: 'id', value: '2' }],
      },
    ]);
});

test('it takes in a table that is watched later', async () => {
  const { url, sql } = await withItems('--permissions');
  const { changes } = await watching(url);
  await sql("select leasehold.watch('item', '{id}')");
  await expect.poll(changes).toEqual(['public.item  (whole table)']);
  await sql('delete from item where id = 1');
  await expect.poll(() => changes().at(-1)).toBe('public.item  id=1');
});

test('it misses nothing that was committed during an outage', async () => {
  const { url, sql } = await withItems('--table', 'item:id');
  const proxy = await FaultProxy.start(url);
  onTestFinished(() => proxy.close());
  const { seen, changes } = await watching(proxy.through(url));
  proxy.fail('cut', ['cli', 'listen']);
  await expect.poll(() => seen.stderr).toContain('CATCH_UP_FAILED');
  await sql('delete from item where id = 2');
  proxy.heal(['cli', 'listen']);
  await expect.poll(changes).toEqual(['public.item  id=2']);
});

test('it ends when its reader does', async () => {
  const { url, sql } = await withItems('--table', 'item');
  const { child, ended } = await watching(url);
  child.stdout.destroy();
  await sql('delete from item');
  expect((await ended).code).toBe(0);
});

test('it fails where it could show nothing', async () => {
  const { url } = await withItems();
  expect(await leasehold(url, 'watch')).toMatchObject({
    code: 3,
    stderr: expect.stringContaining('NOT_INSTALLED'),
  });
  await leasehold(url, 'install');
  const untracked = await leasehold(url, 'watch', '--table', 'item');
  expect(untracked).toMatchObject({ code: 3, stderr: expect.stringContaining('Cannot watch public.item') });
});
