import { MikroORM } from '@mikro-orm/postgresql';
import { expect, onTestFinished, test } from 'vitest';
import { withLeasehold } from '../../../src/index.ts';
import { permissionEntities } from '../../../src/permissions/index.ts';
import { entities, openBookshop } from '../cached/bookshop.ts';

test("the schema diff is empty with withLeasehold, and would drop Leasehold's objects without it", async () => {
  const { orm, url } = await openBookshop();
  expect(await orm.schema.getUpdateSchemaSQL({ wrap: false })).toBe('');

  const bare = await MikroORM.init({ clientUrl: url, entities: [...entities, ...permissionEntities] });
  onTestFinished(() => bare.close());
  expect(await bare.schema.getUpdateSchemaSQL()).toMatch(/drop trigger .*leasehold/);
});

test("it keeps the caller's options, and leaves the object that it is given alone", () => {
  const schemaGenerator = Object.freeze({ ignoreSchema: Object.freeze(['audit']), disableForeignKeys: true });
  expect(withLeasehold(withLeasehold(Object.freeze({ dbName: 'shop', schemaGenerator })))).toEqual({
    dbName: 'shop',
    schemaGenerator: { ignoreSchema: ['audit', 'leasehold'], disableForeignKeys: true, ignoreTriggers: true },
  });
});
