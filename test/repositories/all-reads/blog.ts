import { defineEntity, p } from '@mikro-orm/postgresql';
import { serve } from '../cached/bookshop.ts';

export const Writer = defineEntity({
  name: 'Writer',
  properties: {
    id: p.integer().primary(),
    name: p.string(),
    bio: p.text().lazy().ref(),
    isHidden: p.boolean().default(false),
    posts: () => p.oneToMany(Post).mappedBy('writer').orderBy({ id: 'asc' }),
  },
  filters: { shown: { cond: { isHidden: false } } },
});

export const Topic = defineEntity({
  name: 'Topic',
  properties: { id: p.integer().primary(), name: p.string() },
});

export const Post = defineEntity({
  name: 'Post',
  properties: {
    id: p.integer().primary(),
    slug: p.string().unique(),
    title: p.string(),
    version: p.integer().version(),
    writer: () => p.manyToOne(Writer).ref(),
    editor: () => p.manyToOne(Writer).ref().nullable(),
    topics: () => p.manyToMany(Topic).orderBy({ id: 'asc' }),
  },
});

/** Post n is by writer n, for n from 1 to 3. Post 1 has topics 1 and 2, and writer 4 for its editor. */
const ROWS = `
  insert into writer select n, 'writer ' || n, 'bio ' || n from generate_series(1, 5) n;
  insert into topic select n, 'topic ' || n from generate_series(1, 3) n;
  insert into post (id, slug, title, writer_id, editor_id)
    select n, 'slug-' || n, 'title ' || n, n, case when n = 1 then 4 end from generate_series(1, 3) n;
  insert into post_topics values (1, 1), (1, 2)`;

export async function openBlog(options = {}) {
  const blog = await serve([Writer, Topic, Post], ROWS, { watch: 'all', reads: 'all', ...options });
  const fresh = (read) => read(blog.orm.em.fork());
  return {
    ...blog,
    fresh,
    /** How many statements a read on a new EntityManager sends. */
    sent: async (read) => (await blog.sqlOf(() => fresh(read))).length,
    /** Commits a change that no cache is told of, so that only a read from Postgres shows it. */
    writeUnannounced: (text) =>
      blog.sql(`begin; ${text}; delete from leasehold.journal where xid = pg_current_xact_id(); commit`),
  };
}
