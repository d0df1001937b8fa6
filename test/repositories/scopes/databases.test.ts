import { RequestContext } from '@mikro-orm/postgresql';
import { expect, test } from 'vitest';
import { Author, codeOf, startBlog } from './blog.ts';

async function startTwo() {
  const [one, other] = [await startBlog(), await startBlog()];
  await other.sql('update author set name = upper(name)');
  await other.db.sync();
  return { one, other };
}

test('scopes of two databases with the default contextName nest without mixing', async () => {
  const { one, other } = await startTwo();
  await one.db.scope(async ({ em: outer }) => {
    expect((await other.authors.findOne(1)).name).toBe('ADA');
    expect(await codeOf(other.authors.insert({ name: 'x' }))).toBe('NO_SCOPE');
    await other.db.scope(async ({ em: inner }) => {
      expect(one.orm.em.getContext()).toBe(outer);
      expect(other.orm.em.getContext()).toBe(inner);
      expect((await one.orm.em.findOne(Author, 1)).name).toBe('ada');
      await one.db.scope(() => expect(other.orm.em.getContext()).toBe(inner));
    });
  });
});

test('one RequestContext can hold both', async () => {
  const { one, other } = await startTwo();
  await RequestContext.create([one.orm.em, other.orm.em], async () => {
    expect(await one.authors.findOne(1)).toBe(await one.orm.em.findOne(Author, { name: 'ada' }));
    await one.db.scope(async () => {
      expect(await other.authors.findOne(1)).toBe(await other.orm.em.findOne(Author, { name: 'ADA' }));
    });
  });
});

test.each([
  ['db.transaction', ({ db }, work) => db.transaction(work)],
  ['em.transactional', ({ orm }, work) => orm.em.fork().transactional(work)],
])('there is no transaction across them: the inner commit outlasts a failed %s', async (_, transact) => {
  const { one, other } = await startTwo();
  const failed = transact(one, async () => {
    await other.db.transaction(async () => {
      await one.authors.insert({ name: 'undone' });
      await other.authors.insert({ name: 'KEPT' });
    });
    throw new Error('undo');
  });
  await expect(failed).rejects.toThrow('undo');
  expect(await one.names()).toEqual(['ada', 'bob']);
  expect(await other.names()).toEqual(['ADA', 'BOB', 'KEPT']);
});

test('read-only holds for one database only', async () => {
  const { one, other } = await startTwo();
  await one.db.scope(() => other.db.transaction(() => other.authors.insert({ name: 'CY' })), {
    readOnly: true,
  });
  expect(await other.names()).toContain('CY');
});
