import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync, truncateSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, inject, onTestFinished, test } from 'vitest';
import { changeUrl, connect, uniqueName } from '../support/database.ts';

/** Runs what `npm start` runs, as if it were typed in a folder that holds `pairs.txt`. */
function startTour(args = [], { databaseUrl = '', pairs = '', preload = [] } = {}) {
  const folder = mkdtempSync(join(tmpdir(), 'leasehold-tour-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  writeFileSync(join(folder, 'pairs.txt'), pairs);
  writeFileSync(join(folder, 'huge.txt'), '');
  truncateSync(join(folder, 'huge.txt'), 33 * 2 ** 20);

  const imports = ['./scripts/use-source.ts', ...preload].flatMap((file) => ['--import', file]);
  const child = spawn(process.execPath, [...imports, 'examples/tour/main.ts', ...args], {
    env: { PATH: process.env.PATH, DATABASE_URL: databaseUrl, INIT_CWD: folder },
    // A process group of its own, as in a terminal.
    detached: true,
  });
  onTestFinished(() => void child.kill());
  const tour = { pid: child.pid, output: '' };
  for (const stream of [child.stdout, child.stderr]) stream.on('data', (chunk) => (tour.output += chunk));
  // The services share these pipes, so they close only once every process has ended.
  return Object.assign(tour, {
    ended: once(child, 'close').then(([code]) => ({ code, output: tour.output })),
  });
}

async function expectScratchDropped(output) {
  const [name] = /leasehold_tour_\w+/.exec(output);
  const { sql } = await connect(inject('postgresUrl'));
  expect(await sql('select from pg_database where datname = $1', [name])).toEqual([]);
}

test('on a temporary Postgres, two processes follow an admin call and plain SQL, and the tour ends', async () => {
  const { code, output } = await startTour().ended;
  expect(output).toMatch(/PostgreSQL .*, temporary/);
  expect(
    output
      .match(/can\('ada', 'article:edit'\).*|can\('bob', 'article:read'\).*/g)
      .map((line) => line.match(/allowed|refused/g).join()),
  ).toEqual(['allowed,allowed', 'allowed,allowed', 'refused,refused', 'allowed,allowed', 'refused,refused']);
  expect(output.match(/Lag, .* A: [\d.]+ ms +B: [\d.]+ ms/g)).toHaveLength(2);
  expect(output.match(/Hit rate of [AB]: [1-9][\d.]+%/g)).toHaveLength(2);
  expect(output).toMatch(/Wrong answers: 0\n$/);
  expect(code).toBe(0);
});

test('--pairs checks a file in a scratch database of DATABASE_URL, and drops it', async () => {
  const pairs = 'root *\nada article:*\nbob article:edit\nbob NULL\n"o\'b, \\ {}" NULL\nada NULL\nada *\n';
  const { code, output } = await startTour(['--pairs', 'pairs.txt'], {
    databaseUrl: inject('postgresUrl'),
    pairs,
  }).ended;
  expect(output).toContain('Pairs: 7   users: 4   permissions: 4');
  expect(output).toContain('Wildcards: 2');
  expect(output).toContain('Absent pairs to check: 5, as no more exist');
  expect(output.match(/ 0 wrong +[\d,]+ checks a second/g)).toHaveLength(4);
  expect(code).toBe(0);
  await expectScratchDropped(output);
});

test('a wrong answer is shown and gives exit code 1', async () => {
  const preload = ['./test/examples/tour-never-evicts.ts'];
  const { code, output } = await startTour([], { databaseUrl: inject('postgresUrl'), preload }).ended;
  expect(output).toContain('allowed (WRONG)');
  expect(code).toBe(1);
  await expectScratchDropped(output);
});

test('Ctrl-C drops the scratch database', async () => {
  const tour = startTour([], { databaseUrl: inject('postgresUrl') });
  await expect.poll(() => tour.output).toContain('in the scratch database');
  process.kill(-tour.pid, 'SIGINT');
  const { code, output } = await tour.ended;
  expect(code).toBe(130);
  await expectScratchDropped(output);
});

test('--help, and clear errors that show no password', async () => {
  expect(await startTour(['--help']).ended).toEqual({
    code: 0,
    output: expect.stringContaining('500,000 pairs'),
  });

  const server = inject('postgresUrl');
  const username = uniqueName('no_createdb');
  const { sql } = await connect(server);
  await sql(`create role ${username} login password 'hunter2'`);
  onTestFinished(() => sql(`drop role ${username}`));

  for (const [message, args, options] of [
    ['Usage: npm start', ['pairs.txt']],
    ['none.txt: there is no such file', ['--pairs', 'none.txt']],
    ['over the limit of 32 MiB', ['--pairs', 'huge.txt']],
    ['pairs.txt: line 2 needs 2 fields', ['--pairs', 'pairs.txt'], { pairs: 'ada edit\nbob\n' }],
    [
      'DATABASE_URL must look like',
      [],
      { databaseUrl: changeUrl(server, { password: 'hunter2' }).replace('postgres', 'mysql') },
    ],
    ['password authentication failed', [], { databaseUrl: changeUrl(server, { password: 'hunter2' }) }],
    ['it asks for a password', [], { databaseUrl: changeUrl(server, { password: '' }) }],
    ['Use a role with CREATEDB', [], { databaseUrl: changeUrl(server, { username, password: 'hunter2' }) }],
  ]) {
    const { code, output } = await startTour(args, options).ended;
    expect(output).toContain(message);
    expect(output).not.toMatch(/hunter2|\n +at /);
    expect(code).toBe(2);
  }
});
