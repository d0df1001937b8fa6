import assert from 'node:assert/strict';
import autocannon from 'autocannon';
import type { BlogReaderName } from '../contenders/blog-readers.ts';
import { count, figure, percent, spread, table, times } from '../report/format.ts';
import { startPostgres } from '../support/database.ts';
import { interleave, pairedRatio } from '../support/statistics.ts';
import { start } from '../support/workers.ts';
import { createBlog, type ReadName, READS } from '../workloads/blog.ts';
import type { Section } from './index.ts';

const CONNECTIONS = 16;
const NAMES = Object.keys(READS) as ReadName[];

async function startReaders(stack: AsyncDisposableStack, url: string, names: readonly BlogReaderName[]) {
  const readers = [];
  for (const reader of names) readers.push(stack.use(await start('blog-reader', { url, reader }, reader)));
  return readers;
}

async function hits(url: string, quick: boolean) {
  await using stack = new AsyncDisposableStack();
  const [uncached, ...readers] = await startReaders(stack, url, [
    'uncached',
    'orm',
    'repository',
    'ownKey',
    'namedKey',
  ]);
  for (const name of NAMES) {
    const answers = await uncached!.answersTo(name);
    // A third time, since mapped rows are kept from the second.
    for (const reader of [...readers, ...readers, ...readers])
      assert.deepEqual(await reader.answersTo(name), answers);
    for (const reader of readers) await reader.timeHits(name, quick ? 20 : 300);
  }
  for (const reader of readers) await reader.pin();
  const results = [];
  for (const name of NAMES) {
    const [orm, repository, ownKey, namedKey] = await interleave(readers, quick ? 3 : 21, async (reader) => {
      await reader.timeHits(name, 15);
      const { us, sent } = await reader.timeHits(name, 50);
      assert.equal(sent, 0, 'A timed hit went to Postgres.');
      return us;
    });
    const ratios = [pairedRatio(orm!, ownKey!), pairedRatio(repository!, ownKey!)];
    results.push({
      ratios,
      row: [
        READS[name].label,
        ...[orm!, repository!, ownKey!, namedKey!].map(spread),
        ratios.map(times).join(', '),
      ],
    });
  }
  return results;
}

async function misses(url: string, quick: boolean) {
  await using stack = new AsyncDisposableStack();
  const readers = await startReaders(stack, url, ['uncached', 'orm', 'repository']);
  for (const reader of readers) await reader.timeMisses(quick ? 20 : 1500);
  for (const reader of readers) await reader.pin();
  return await interleave(readers, quick ? 3 : 31, async (reader) => {
    const { us, sent } = await reader.timeMisses(60);
    assert.equal(sent, 1, 'A timed miss did not send one statement.');
    return us;
  });
}

async function overHttp(urls: Record<'uncached' | 'orm', string>, quick: boolean) {
  await using stack = new AsyncDisposableStack();
  const servers = [];
  for (const reader of ['uncached', 'orm'] as const) {
    const server = stack.use(await start('blog-reader', { url: urls[reader], reader }, `${reader} server`));
    servers.push({ server, url: await server.serve() });
  }
  const measure = async ({ server, url }: (typeof servers)[number]) => {
    const before = await server.usage();
    const result = await autocannon({
      url,
      connections: CONNECTIONS,
      duration: quick ? 0.2 : 1,
      sampleInt: 100,
    });
    const after = await server.usage();
    assert.equal(result.errors + result.non2xx, 0);
    const requests = after.requests - before.requests;
    const rate = (1000 * requests) / (result.finish.getTime() - result.start.getTime());
    return { rate, statements: (after.statements - before.statements) / requests };
  };
  await interleave(servers, quick ? 1 : 4, measure);
  return await interleave(servers, quick ? 1 : 7, measure);
}

async function amongWrites(url: string, quick: boolean) {
  await using reader = await start('blog-reader', { url, reader: 'orm' }, 'mix');
  return await reader.mix(quick ? 400 : 10_000);
}

export const blog: Section = async ({ quick }) => {
  await using postgres = await startPostgres();
  await using watched = await postgres.createDatabase();
  await using bare = await postgres.createDatabase();
  for (const database of [watched, bare]) await createBlog(database);

  const hit = await hits(watched.url, quick);
  const [uncached, ...missed] = await misses(watched.url, quick);
  const missRatios = missed.map((us) => pairedRatio(us, uncached!));
  const { reads, changed, reloaded } = await amongWrites(watched.url, quick);
  // Last, because it makes the same seeded writes, which would then change nothing.
  const http = await overHttp({ uncached: bare.url, orm: watched.url }, quick);

  const ratios = hit.flatMap((one) => one.ratios);
  return {
    markdown: [
      table(
        [
          'A hit, in µs',
          "`em.find`, `reads: 'all'`",
          'A repository',
          "MikroORM's result cache",
          'With a named key',
          'Against that cache',
        ],
        hit.map(({ row }) => row),
      ),
      table(
        ['A row that was never read, by key', 'µs', 'Against the uncached call'],
        [
          ['MikroORM, uncached', spread(uncached!), ''],
          ...["`em.findOne`, `reads: 'all'`", 'A repository'].map((label, at) => [
            label,
            spread(missed[at]!),
            times(missRatios[at]!),
          ]),
        ],
      ),
      table(
        ['Over HTTP', 'Requests a second', 'Statements a request'],
        ['Without Leasehold', "With `reads: 'all'`"].map((label, at) => [
          label,
          spread(http[at]!.map(({ rate }) => rate)),
          spread(http[at]!.map(({ statements }) => statements)),
        ]),
      ),
      `Of ${count(reads)} reads among writes, ${percent(1 - changed / reads)} found their result unchanged, and ` +
        `${percent(1 - reloaded / reads)} sent no statement.`,
    ].join('\n\n'),
    verdicts: {
      managed: {
        measured: `${times(Math.min(...ratios))} to ${times(Math.max(...ratios))}`,
        met: ratios.every((ratio) => ratio <= 1.1),
      },
      reloads: { measured: figure(reloaded / changed), met: reloaded <= 1.2 * changed },
      miss: {
        measured: `${times(missRatios[0]!)} by \`em.findOne\`, ${times(missRatios[1]!)} by a repository`,
        met: missRatios.every((ratio) => ratio <= 1.25),
      },
    },
  };
};
