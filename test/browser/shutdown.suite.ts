import { existsSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { addressesOf, spawnExample } from './example.ts';

async function startExample() {
  const example = spawnExample();
  onTestFinished(() => example.pressCtrlC());
  return { example, ...(await addressesOf(example)) };
}

async function expectNothingLeft(example, folder) {
  await expect.poll(example.isRunning).toBe(false);
  expect(existsSync(folder)).toBe(false);
}

test.each(['pressCtrlC', 'terminate'])(
  '%s ends every process quietly and deletes the database',
  async (stop) => {
    const { example, articlesUrl, databaseUrl, folder } = await startExample();
    expect((await fetch(`${articlesUrl}/?as=bob`)).status).toBe(200);
    example[stop]();

    expect(await example.exited, example.output).toBe(0);
    expect(example.output).toMatch(/deletes the database\.\nStopped\.\n$/);
    expect(example.output).not.toContain(new URL(databaseUrl).password);
    await expectNothingLeft(example, folder);
  },
);

test('when a service dies, the rest stops and the exit code says so', async () => {
  const { example, articlesUrl, folder } = await startExample();
  const { pid } = await (await fetch(`${articlesUrl}/meter?as=ada`)).json();
  process.kill(pid, 'SIGKILL');

  expect(await example.exited).toBe(1);
  expect(example.output).toContain('The articles service has stopped.');
  await expectNothingLeft(example, folder);
});
