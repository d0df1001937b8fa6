import { spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, openSync } from 'node:fs';
import { createServer } from 'node:net';
import { expect, onTestFinished, test } from 'vitest';
import manifest from '../../../package.json' with { type: 'json' };
import { leasehold, leaseholdJson, MAIN, start } from './command.ts';

/** Stands where Postgres would, counts connections, and answers none. */
async function silentServer() {
  const sockets = [];
  const server = createServer((socket) => sockets.push(socket.on('error', () => {})));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => {
    for (const socket of sockets) socket.destroy();
    server.close();
  });
  const { port } = server.address();
  return { sockets, port, url: `postgres://app:hunter2@127.0.0.1:${port}/app` };
}

test('help lists the commands and exit codes, and a command has its own', async () => {
  const [all, one, version] = await Promise.all([
    leasehold(undefined, '--help'),
    leasehold(undefined, 'explain', '-h'),
    leasehold(undefined, '--version'),
  ]);
  expect([all.code, one.code, version.code]).toEqual([0, 0, 0]);
  expect(all.stdout).toMatch(/sql.*install.*uninstall.*doctor.*watch.*explain.*Exit codes/s);
  expect(one.stdout).toMatch(/explain \[options\] USER PERMISSION.*--tenant TENANT/s);
  expect(version.stdout).toBe(`${manifest.version}\n`);
});

test.each([['install'], ['uninstall'], ['doctor'], ['watch'], ['explain', 'ada', 'edit']])(
  "%s stops without DATABASE_URL, and does not fall back on pg's defaults",
  async (...args) => {
    const { port, sockets } = await silentServer();
    const result = await start(undefined, args, { env: { PGHOST: '127.0.0.1', PGPORT: port } }).ended;
    expect(result).toEqual({ code: 2, stdout: '', stderr: expect.stringContaining('Set DATABASE_URL') });
    expect(sockets).toEqual([]);
  },
);

test.each([
  ['no command', () => [], 'Give one of the commands'],
  ['a URL for a command', (url) => [url], 'Give one of the commands'],
  ['an unknown option', (url) => ['install', `--url=${url}`], "Unknown option '--url'"],
  ["another command's option", () => ['uninstall', '--grant', 'app'], '--grant does not belong here'],
  ['a table without --table', () => ['uninstall', 'item'], 'Usage: leasehold uninstall'],
  ['an empty table', () => ['uninstall', '--table', ''], 'name or schema.name'],
  ['keys to uninstall', () => ['uninstall', '--table', 'item:id'], 'without keys'],
  ['an empty key', () => ['install', '--table', 'item:id,'], 'Give keys as columns'],
  ['an ambiguous key', () => ['sql', '--table', 'item:a=b'], 'Give keys as columns'],
  ['a control character in SQL', () => ['sql', '--table', 'a\u001bb'], 'control character'],
  ['--grant-admin alone', () => ['sql', '--grant-admin', 'app'], 'needs --permissions'],
  ['a timeout in words', () => ['doctor', '--timeout-ms', 'soon'], '--timeout-ms must be a whole number'],
  ['a Postgres URL for Redis', (url) => ['doctor', '--redis-url', url], 'must be a redis:// URL'],
  ['an empty tenant', () => ['explain', 'ada', 'edit', '--tenant', ''], '1 to 16000 characters'],
  ['a user named --help', () => ['explain', '--help', 'edit'], '--help does not belong here'],
])('%s is refused with 2, before connecting', async (_, argsFor, message) => {
  const { url, sockets } = await silentServer();
  const result = await leasehold(url, ...argsFor(url));
  expect(result).toEqual({ code: 2, stdout: '', stderr: expect.stringContaining(message) });
  expect(sockets).toEqual([]);
});

test('a URL that an unencoded password has broken is refused, and not shown', async () => {
  const { port, sockets } = await silentServer();
  const result = await leaseholdJson(`postgres://127.0.0.1:${port}/hunter2@127.0.0.1/app`, 'install');
  expect(result).toEqual({
    code: 2,
    error: { code: 'INVALID_ARGUMENT', message: expect.stringContaining('percent-encoded') },
  });
  expect(result.error.message).not.toContain('hunter2');
  expect(sockets).toEqual([]);
});

test('a server that never answers fails the command with 3', async () => {
  const { url } = await silentServer();
  const result = await leaseholdJson(url, 'explain', 'ada', 'edit', '--timeout-ms', '100');
  expect(result).toMatchObject({
    code: 3,
    error: { code: 'UNAVAILABLE', message: expect.stringContaining('--timeout-ms') },
  });
});

test.runIf(existsSync('/dev/full'))('SQL that could not be written is a failure', () => {
  const stdio = ['ignore', openSync('/dev/full', 'w'), 'pipe'];
  const { status, stderr } = spawnSync(process.execPath, [MAIN, 'sql'], { stdio, env: {}, encoding: 'utf8' });
  expect({ status, stderr }).toEqual({ status: 3, stderr: expect.stringContaining('ENOSPC') });
});
