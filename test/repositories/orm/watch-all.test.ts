import { defineEntity, p } from '@mikro-orm/postgresql';
import { expect, test } from 'vitest';
import { createDatabase } from '../../support/database.ts';
import { startService } from '../../support/service.ts';

const entity = (name, more?) => defineEntity({ name, properties: { id: p.integer().primary() }, ...more });
const [Here, Late, Seen, Tenant] = [
  entity('Here'),
  entity('Late'),
  entity('Seen'),
  entity('Tenant', { schema: '*' }),
];

test("watch: 'all' takes the tables that exist, and db.watch() those that come later", async () => {
  const { url, sql } = await createDatabase();
  await sql('create table here (id int primary key); create view seen as select * from here');
  const { db, orm, queries, warnings } = await startService(url, {
    entities: [Here, Late, Seen, Tenant],
    watch: 'all',
    reads: 'all',
    maxStalenessMs: 60_000,
  });
  expect(warnings).toEqual([expect.stringContaining('do not exist yet: late.')]);
  await sql('create table late (like here); create schema acme; create table acme.tenant (like here)');
  const counts = () =>
    Promise.all(
      [Here, Late, Seen, Tenant].map((one) =>
        orm.em.fork().count(one, {}, one === Tenant ? { schema: 'acme' } : {}),
      ),
    );
  const uncached = async () => {
    await counts();
    const before = queries.length;
    await counts();
    return queries.length - before;
  };
  expect(await uncached()).toBe(2);
  await db.watch('all');
  await db.watch([{ entity: Tenant, schema: 'acme' }]);
  expect(await uncached()).toBe(0);
  await sql('insert into here values (1); insert into late values (1); insert into acme.tenant values (1)');
  await db.sync();
  expect(await counts()).toEqual([1, 1, 1, 1]);
  await expect(db.watch('al')).rejects.toMatchObject({ code: 'INVALID_OPTION' });
  await expect(startService(url, { reads: 'every' })).rejects.toMatchObject({ code: 'INVALID_OPTION' });
});
