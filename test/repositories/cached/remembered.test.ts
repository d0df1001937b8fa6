import { expect, test } from 'vitest';
import { RbacUser } from '../../../src/permissions/index.ts';
import { NEVER_MS } from '../../support/faulty-service.ts';
import { withSamplePolicy } from '../../support/service.ts';

const READS = {
  managed: (users) => users.findOne('ada'),
  plain: (users) => users.plain.findOne('ada'),
};

test.each(Object.keys(READS))(
  'a remembered %s read obeys a filter that the root gains later',
  async (kind) => {
    const { db, orm } = await withSamplePolicy({ maxStalenessMs: NEVER_MS });
    const read = () => db.scope(() => READS[kind](db.repository(RbacUser)));
    for (let round = 0; round < 3; round++) expect(await read()).toMatchObject({ id: 'ada' });

    let isAdmin = true;
    orm.em.addFilter({ name: 'visible', args: false, cond: () => (isAdmin ? {} : { disabled: true }) });
    for (let round = 0; round < 3; round++) expect(await read()).toMatchObject({ id: 'ada' });
    isAdmin = false;
    expect(await read()).toBeNull();
  },
);

test.each(Object.keys(READS))(
  'a remembered %s read keeps its rows recent, and never outlives them',
  async (kind) => {
    const { db, sql, permissions } = await withSamplePolicy({ maxStalenessMs: NEVER_MS, maxEntries: 20 });
    const read = () => READS[kind](db.repository(RbacUser));
    for (let stranger = 0; stranger < 100; stranger++) {
      await read();
      await permissions.can(stranger, 'anything');
    }
    expect(db.stats().caches['repository:RbacUser'].loads).toBe(1);

    await sql('update rbac.users set disabled = true');
    await db.sync();
    expect(await read()).toMatchObject({ disabled: true });
  },
);
