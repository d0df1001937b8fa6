import type { ReaderName } from '../contenders/readers.ts';
import { race } from '../lanes/lanes.ts';
import { spread, table, times } from '../report/format.ts';
import { startPostgres } from '../support/database.ts';
import { median } from '../support/statistics.ts';
import { createArticles } from '../workloads/articles.ts';
import type { Section } from './index.ts';

const LABELS: Record<ReaderName, string> = {
  plain: 'Leasehold, `plain.findOne`',
  managed: 'Leasehold, managed `findOne`',
  namedKey: "MikroORM's result cache, with a named key",
  derivedKey: "MikroORM's result cache, with its own key",
  uncached: 'MikroORM, uncached',
};

export const repository: Section = async ({ quick }) => {
  const articles = quick ? 100 : 1000;
  await using postgres = await startPostgres();
  await using database = await postgres.createDatabase();
  await createArticles(database, 'articles', articles);
  const readers = Object.keys(LABELS) as ReaderName[];
  const timings = await race(
    readers.map((reader) => ({ label: LABELS[reader], reader, articles, url: database.url })),
    quick,
    { roundMs: 100, rounds: 25 },
  );
  const timeOf = (reader: ReaderName) => median(timings[readers.indexOf(reader)]!.ns);
  const theirs = Math.min(timeOf('namedKey'), timeOf('derivedKey'));
  const plain = theirs / timeOf('plain');
  return {
    markdown: table(
      ['Read', 'ns per read'],
      timings.map(({ label, ns }) => [label, spread(ns)]),
    ),
    verdicts: {
      readOnly: { measured: times(plain), met: plain >= 10 },
    },
  };
};
