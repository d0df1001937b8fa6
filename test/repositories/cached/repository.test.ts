import { expect, test } from 'vitest';
import { ReadOnlyRepository, Repository } from '../../../src/index.ts';
import { Author, openBookshop } from './bookshop.ts';

test('a subclass adds methods, and shares the cache of its entity', async () => {
  class Authors extends Repository {
    named(name) {
      return this.findOne({ name });
    }
    async birthday(id) {
      (await this.findOneOrFail(id)).age++;
      await this.em.flush();
    }
  }
  const { db, sqlOf } = await openBookshop();
  const authors = db.repository(Author, Authors);
  expect(db.repository(Author, Authors)).toBe(authors);
  await db.repository(Author).findOne({ name: 'name1' });
  expect(await sqlOf(() => authors.named('name1'))).toEqual([]);
  await db.scope(() => authors.birthday(1));
  expect((await new Authors(db, Author).named('name1')).age).toBe(2);
});

test("a read-only repository reads, and refuses each of a repository's writes", async () => {
  const { db } = await openBookshop();
  const writes = Object.getOwnPropertyNames(Repository.prototype).filter(
    (name) => !['constructor', 'em'].includes(name),
  );
  expect(writes).toContain('nativeDelete');
  for (const authors of [
    db.readOnlyRepository(Author),
    db.repository(Author, class extends ReadOnlyRepository {}),
  ]) {
    await db.transaction(async () => {
      expect(await authors.count()).toBe(4);
      for (const name of writes)
        expect(() => authors[name]({}), name).toThrow(expect.objectContaining({ code: 'READ_ONLY' }));
    });
  }
});

test('bad input and a closed Leasehold get errors with a code', async () => {
  const { db } = await openBookshop();
  const authors = db.repository(Author);
  expect(() => db.repository(class Stranger {})).toThrow('Stranger is not an entity of this ORM');
  await expect(authors.find({}, { consistency: 'eventual' })).rejects.toMatchObject({
    code: 'INVALID_ARGUMENT',
  });
  await authors.plain.findOne(1);
  await db.close();
  await expect(authors.findOne(1)).rejects.toMatchObject({ code: 'CLOSED' });
  await expect(authors.plain.findOne(1)).rejects.toMatchObject({ code: 'CLOSED' });
});
