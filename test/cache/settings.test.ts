import { inspect } from 'node:util';
import { expect, test } from 'vitest';
import { freePort } from '../../scripts/postgres-server.ts';
import { createLeasehold } from '../../src/index.ts';
import { changeUrl, createDatabase } from '../support/database.ts';
import { startOrm } from '../support/service.ts';

test('a bad option is refused by name, and its value is not repeated', async () => {
  const { orm } = await startOrm((await createDatabase()).url);
  const bad = [
    { maxStalenessMs: 0 },
    { maxStalenessMs: Infinity },
    { timeoutMs: '5000' },
    { maxEntries: 1.5 },
    { maxBytes: NaN },
    { install: 'yes' },
    { auditRate: 2 },
    { redis: 'http://:hunter2@127.0.0.1' },
    { redis: {} },
    { redisSecret: 'hunter2' },
    { listenUrl: 'postgres://a:hunter2@[' },
    { logger: {} },
    { watch: 'articles' },
    { maxStaleness: 10 },
    { orm: Promise.resolve(orm) },
  ];
  for (const options of bad) {
    const error = await createLeasehold({ orm, ...options }).catch((refusal) => refusal);
    expect(error).toMatchObject({
      code: 'INVALID_OPTION',
      message: expect.stringContaining(Object.keys(options)[0]),
    });
    expect(inspect(error)).not.toContain('hunter2');
  }
});

test("MikroORM's global result cache is refused", async () => {
  const { orm } = await startOrm((await createDatabase()).url, { resultCache: { global: 1000 } });
  await expect(createLeasehold({ orm })).rejects.toThrow('resultCache.global');
});

test('a server that is not there gives UNAVAILABLE, with no password', async () => {
  const url = changeUrl((await createDatabase()).url, { port: await freePort(), password: 'hunter2' });
  const error = await createLeasehold({ orm: (await startOrm(url)).orm }).catch((failure) => failure);
  expect(error.code).toBe('UNAVAILABLE');
  expect(inspect(error, { depth: null })).not.toContain('hunter2');
});
