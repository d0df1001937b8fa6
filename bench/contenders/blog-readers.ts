import { MikroORM } from '@mikro-orm/postgresql';
import { BLOG_ENTITIES, type Call } from '../workloads/blog.ts';
import { DAY_MS } from './mikro-orm.ts';

export type BlogReaderName = 'orm' | 'repository' | 'ownKey' | 'namedKey' | 'uncached';

/** Each read has a new fork or scope. Only the first two load Leasehold. */
export async function openBlogReader(name: BlogReaderName, clientUrl: string) {
  const orm = await MikroORM.init({ clientUrl, entities: BLOG_ENTITIES });
  const byOrm = ({ entity, method, where }: Call, options: object): Promise<unknown> =>
    orm.em.fork()[method as 'find'](entity as never, where as never, options);
  const plainly = (call: Call) => byOrm(call, call.options);
  if (name === 'uncached') return { orm, read: plainly };
  if (name === 'ownKey')
    return { orm, read: (call: Call) => byOrm(call, { ...call.options, cache: DAY_MS }) };
  if (name === 'namedKey')
    return { orm, read: (call: Call, key: string) => byOrm(call, { ...call.options, cache: [key, DAY_MS] }) };

  const { createLeasehold } = await import('leasehold');
  const db = await createLeasehold({ orm, watch: 'all', reads: name === 'orm' ? 'all' : 'repositories' });
  if (name === 'orm') return { orm, db, read: plainly };
  const repositories = new Map(
    BLOG_ENTITIES.map((entity) => [entity as object, db.repository(entity as never)]),
  );
  const read = ({ entity, method, where, options }: Call): Promise<unknown> =>
    db.scope(() => repositories.get(entity)![method as 'find'](where as never, options));
  return { orm, db, read };
}
