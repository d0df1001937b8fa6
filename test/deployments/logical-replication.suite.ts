import { expect, test } from 'vitest';
import { changeSql, NOTE_TABLE, truth } from '../cache/redis/notes.ts';
import { connect } from '../support/database.ts';
import {
  IDS,
  PARTITIONED_NOTES,
  startPostgres,
  startReader,
  startWarmReader,
  titlesOf,
} from './deployment.ts';

test.for([
  ['an ordinary table', NOTE_TABLE],
  ['a partitioned table', PARTITIONED_NOTES],
])('what a subscription applies to %s rings and evicts', async ([, tableSql]) => {
  const [source, target] = await Promise.all([startPostgres({ wal_level: 'logical' }), startPostgres()]);
  const [publisher, subscriber] = await Promise.all([connect(source.url()), connect(target.url())]);
  // Leasehold runs on the publisher too, whose journal must stay out of the publication.
  await startWarmReader(source.url(), publisher.sql);
  await publisher.sql('create publication everything for all tables');
  expect(await publisher.sql("select from pg_publication_tables where schemaname = 'leasehold'")).toEqual([]);

  await subscriber.sql(tableSql);
  const service = await startReader(target.url());
  const { permissions, read, warnings } = service;
  const titles = () => titlesOf(service, [1, 2, 11]);
  expect(await titles()).toEqual([undefined, undefined, undefined]);
  expect(await permissions.can(1, 'note:read')).toBe(false);

  await subscriber.sql(`create subscription everything connection '${source.url()}' publication everything`);
  await expect.poll(titles, { timeout: 100_000 }).toEqual(['old', 'old', undefined]);
  await expect.poll(() => read(IDS), { timeout: 100_000 }).toEqual(truth(IDS));
  await expect
    .poll(() => subscriber.sql("select from pg_subscription_rel where srsubstate <> 'r'"))
    .toEqual([]);

  await publisher.sql(changeSql([1]));
  await expect.poll(() => read(IDS)).toEqual(truth(IDS, [1]));
  for (const [statement, expected] of [
    ['update note set id = 11 where id = 2', ['new', undefined, 'old']],
    ['delete from note where id = 1', [undefined, undefined, 'old']],
    ["insert into note values (2, 'back')", [undefined, 'back', 'old']],
    ['truncate note', [undefined, undefined, undefined]],
  ]) {
    await publisher.sql(statement);
    await expect.poll(titles, { message: statement }).toEqual(expected);
  }
  expect(service.db.stats().hits).toBeGreaterThan(0);
  expect(warnings).toEqual([]);
});
