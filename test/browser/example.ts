import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readFileSync } from 'node:fs';
import { delimiter, dirname, join } from 'node:path';
import { chromium } from 'playwright-core';
import { vi } from 'vitest';

const { scripts } = JSON.parse(readFileSync('package.json', 'utf8'));

/** Runs the command of `npm run example` in a process group of its own, as a terminal would. */
export function spawnExample() {
  const child = spawn(process.execPath, scripts.example.split(' ').slice(1), {
    detached: true,
  });
  const example = {
    output: '',
    exited: once(child, 'close').then(([code]) => code),
    isRunning() {
      try {
        return process.kill(-child.pid, 0);
      } catch {
        return false;
      }
    },
    pressCtrlC() {
      if (example.isRunning()) process.kill(-child.pid, 'SIGINT');
      return example.exited;
    },
    terminate: () => child.kill('SIGTERM'),
  };
  for (const stream of [child.stdout, child.stderr]) stream.on('data', (chunk) => (example.output += chunk));
  return example;
}

/** Waits until the example has printed its addresses. */
export async function addressesOf(example) {
  await vi.waitUntil(() => example.output.includes('Ctrl-C') || !example.isRunning(), { timeout: 110_000 });
  if (!example.output.includes('Ctrl-C')) throw new Error(example.output);
  const [adminUrl, articlesUrl] = example.output.match(/http:\/\/127\.0\.0\.1:\d+/g);
  const urlFile = /cat (.+)\)/.exec(example.output)[1];
  return { adminUrl, articlesUrl, databaseUrl: readFileSync(urlFile, 'utf8'), folder: dirname(urlFile) };
}

export function launchChromium() {
  const executablePath = process.env.PATH.split(delimiter)
    .flatMap((folder) => ['chromium', 'chromium-browser', 'google-chrome'].map((name) => join(folder, name)))
    .find(existsSync);
  if (!executablePath) throw new Error('The browser tests need chromium on PATH.');
  const args = [
    '--disable-gpu',
    '--disable-quic',
    '--no-first-run',
    '--disable-background-networking',
    '--disable-component-update',
    '--disable-sync',
  ];
  return chromium.launch({ executablePath, args });
}
