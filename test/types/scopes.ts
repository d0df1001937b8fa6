// Compiled, never run. Each @ts-expect-error fails the build if its line is accepted.
import type { ReadOnlyEntityManager } from 'leasehold';

type Equal<A, B> = (<T>() => T extends A ? 1 : 2) extends <T>() => T extends B ? 1 : 2 ? true : false;
declare function typeOf<Actual>(value: Actual): {
  is<Expected>(...mismatch: Equal<Actual, Expected> extends true ? [] : [never]): void;
};
declare const ada: Author;

typeOf(await db.scope(({ em }) => em.count(Author))).is<number>();
typeOf(
  await db.transaction(() => 'text' as string, { isolationLevel: 'serializable', retries: 3 }),
).is<string>();
// @ts-expect-error -- not a way to nest
await db.transaction(() => {}, { nested: 'new' });
// @ts-expect-error -- a transaction leaves nothing unsaved
await db.transaction(() => {}, { onUnsaved: 'warn' });

await db.scope(({ em }) => typeOf(em).is<ReadOnlyEntityManager>(), { readOnly: true });
await db.transaction(({ em }) => typeOf(em).is<ReadOnlyEntityManager>(), { readOnly: true });
{
  await using scope = db.openScope({ readOnly: true });
  await scope.em.find(Author, { name: 'ada' });
  // @ts-expect-error -- read-only
  scope.em.persist(ada);
  // @ts-expect-error -- read-only
  await scope.em.flush();
  // @ts-expect-error -- read-only
  await scope.em.nativeDelete(Author, {});
  typeOf(scope.run(() => 1 as number)).is<number>();
}
// @ts-expect-error -- read-only
await db.scope(({ em }) => em.persist(ada), { readOnly: true });
// @ts-expect-error -- read-only
await db.transaction(({ em }) => em.insert(Author, ada), { readOnly: true });
// @ts-expect-error -- read-only
db.readOnlyRepository(Author).persist(ada);

typeOf(await db.repository(Author).save({ id: 1, articles: [{ id: 2, title: 'Edited' }] })).is<Author>();
// @ts-expect-error -- no such property
await db.repository(Author).save({ id: 1, nmae: 'Ada' });

const titles = db.query({ name: 'titles', load: async (id: number) => [`${id}`] });
typeOf(await titles.get(1, { consistency: 'strict' })).is<string[]>();
// @ts-expect-error -- the key is a number
await titles.get('1');
typeOf(await db.query({ name: 'keyless', load: () => 1 }).get()).is<number>();

await db.mirror([Author, { entity: Article, indexes: ['slug'] }]).read((view) => {
  typeOf(view.get(Article, 1)?.title).is<string | undefined>();
  // @ts-expect-error -- rows are immutable
  view.all(Author)[0]!.name = 'Ada';
  // @ts-expect-error -- no such property
  view.find(Article, { slugg: 'a' });
});
