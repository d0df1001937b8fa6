import { expect, test } from 'vitest';
import { createPermissions } from '../../../src/permissions/index.ts';
import { REVOKE_ADA, SAMPLE_POLICY } from '../../support/service.ts';
import { Note, textQuery, withNotes } from './notes.ts';

const mismatches = (warnings) => warnings.filter((line) => line.includes('AUDIT_MISMATCH'));

test('it finds a forgotten dependsOn, says where, and drops the entry', async () => {
  const { db, sql, warnings } = await withNotes({ auditRate: 1 });
  const labels = textQuery(db, 'label', 'note');
  await labels.get(1);
  await sql("update label set text = 'new'");
  expect(await labels.get(1, { consistency: 'strict' })).toBe('one');

  await expect.poll(() => db.stats().caches['query:label']).toMatchObject({ audits: 1, auditMismatches: 1 });
  expect(mismatches(warnings)).toEqual([expect.stringMatching(/query:label .*dependsOn/)]);
  expect(await labels.get(1)).toBe('new');
});

test('it is off unless asked for', async () => {
  const { db, queries } = await withNotes();
  const labels = textQuery(db, 'label');
  for (let read = 0; read < 50; read++) await labels.get(1, { consistency: 'strict' });
  expect(queries.filter((line) => line.includes('from label'))).toHaveLength(1);
  expect(db.stats().audits).toBe(0);
});

test('a write that the cache has yet to hear of is no mismatch', async () => {
  const { db, sql, proxy } = await withNotes({ auditRate: 1 });
  const labels = textQuery(db, 'label');
  await labels.get(1);
  await labels.get(2);
  proxy.fail('hold-replies', ['catch-up']);
  await sql("update label set text = 'new' where id = 1");
  expect(await labels.get(1)).toBe('one');
  await expect.poll(() => db.stats().loads).toBe(3);
  proxy.heal();

  // Audits run one at a time, so once that of another key is counted, the first has ended.
  await expect.poll(() => labels.get(2).then(() => db.stats().audits)).toBeGreaterThan(0);
  expect(db.stats().auditMismatches).toBe(0);
});

test('it reports nothing on sound caches under concurrent writes', async () => {
  const { db, sql, warnings } = await withNotes({ auditRate: 1 });
  const permissions = await createPermissions(db);
  await sql(SAMPLE_POLICY);
  const labels = textQuery(db, 'label');
  const readers = [
    (id) => labels.get(id),
    (id) => db.repository(Note).findOne(id),
    (id) => permissions.can(id === 1 ? 'ada' : 'bob', 'article:edit'),
  ];
  const fewestAudits = () =>
    Math.min(
      ...['query:label', 'repository:Note', 'permissions'].map(
        (name) => db.stats().caches[name]?.audits ?? 0,
      ),
    );

  let writes = 0;
  const isDone = () => writes >= 100 && fewestAudits() >= 10;
  async function write() {
    for (; !isDone(); writes++) {
      const assignment =
        writes % 2 ? "insert into rbac.user_roles (user_id, role) values ('ada', 'editor')" : REVOKE_ADA;
      await sql(
        `update label set text = '${writes}' where id = 1; update note set text = '${writes}' where id = 1; ${assignment}`,
      );
    }
  }
  async function read(reader) {
    // The first row is being written, and the second is not.
    for (let turn = 0; !isDone(); turn++)
      await reader(turn % 3 === 0 ? 2 : 1).then(() => new Promise(setImmediate));
  }
  await Promise.all([write(), ...readers.map(read)]);
  expect(db.stats().auditMismatches).toBe(0);
  expect(mismatches(warnings)).toEqual([]);
});
