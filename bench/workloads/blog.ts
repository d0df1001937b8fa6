import { defineEntity, p } from '@mikro-orm/postgresql';
import type { Database } from '../support/database.ts';
import { articleEntity, createArticles } from './articles.ts';

const COUNTS = { writers: 100, posts: 200, topics: 20, replies: 400 };
export const STEPS_PER_WRITE = 20;

const Writer = defineEntity({
  name: 'Writer',
  properties: { id: p.integer().primary(), name: p.text(), bio: p.text() },
});
const Topic = defineEntity({ name: 'Topic', properties: { id: p.integer().primary(), name: p.text() } });
const Post = defineEntity({
  name: 'Post',
  properties: {
    id: p.integer().primary(),
    slug: p.text().unique(),
    title: p.text(),
    body: p.text(),
    createdAt: p.datetime(),
    writer: () => p.manyToOne(Writer),
    topics: () => p.manyToMany(Topic).orderBy({ id: 'asc' }),
  },
});
const Reply = defineEntity({
  name: 'Reply',
  properties: {
    id: p.integer().primary(),
    body: p.text(),
    post: () => p.manyToOne(Post),
    writer: () => p.manyToOne(Writer),
  },
});
/** So many rows that each is read once. */
export const Article = articleEntity('articles');
export const ARTICLES = 100_000;
export const BLOG_ENTITIES = [Writer, Topic, Post, Reply, Article];

export interface Call {
  readonly entity: object;
  readonly method: 'find' | 'findOne';
  readonly where: unknown;
  readonly options: object;
}

/** Each takes a number from 1 to its `count`. */
export const READS = {
  slug: {
    label: 'A post by slug, with its writer and topics',
    count: COUNTS.posts,
    call: (n) => ({
      entity: Post,
      method: 'findOne',
      where: { slug: `post-${n}` },
      options: { populate: ['writer', 'topics'] },
    }),
  },
  replies: {
    label: "A post's replies, with their writers",
    count: COUNTS.posts,
    call: (n) => ({
      entity: Reply,
      method: 'find',
      where: { post: n },
      options: { populate: ['writer'], orderBy: { id: 'asc' } },
    }),
  },
  latest: {
    label: "A writer's latest posts",
    count: COUNTS.writers,
    call: (n) => ({
      entity: Post,
      method: 'find',
      where: { writer: n },
      options: { orderBy: { createdAt: 'desc' }, limit: 3 },
    }),
  },
  key: {
    label: 'A post by key',
    count: COUNTS.posts,
    call: (n) => ({ entity: Post, method: 'findOne', where: n, options: {} }),
  },
} satisfies Record<string, { label: string; count: number; call(n: number): Call }>;

export type ReadName = keyof typeof READS;
export const PAGE_READS: ReadName[] = ['slug', 'replies', 'latest'];

type Below = (bound: number) => number;

export function randomRead(below: Below): [ReadName, number] {
  const name = PAGE_READS[below(PAGE_READS.length)]!;
  return [name, 1 + below(READS[name].count)];
}

/** One row of a writer, a post, a reply or the pivot. */
export function randomWriteSql(below: Below): string {
  const edit = (table: string, column: string, rows: number) =>
    `update ${table} set ${column} = 'Edit ${below(1e9)}' where id = ${1 + below(rows)}`;
  const moveTopic = () => `update post_topics set topic_id = ${1 + below(COUNTS.topics / 2)}
    where post_id = ${1 + below(COUNTS.posts)} and topic_id <= ${COUNTS.topics / 2}`;
  return [
    () => edit('writer', 'name', COUNTS.writers),
    () => edit('post', 'title', COUNTS.posts),
    () => edit('reply', 'body', COUNTS.replies),
    moveTopic,
  ][below(4)]!();
}

export async function createBlog(database: Database): Promise<void> {
  const { writers, posts, topics, replies } = COUNTS;
  const anyOf = (count: number, salt: string) => `1 + abs(hashtext('${salt}' || n)) % ${count}`;
  await database.sql(`
    create table writer (id int primary key, name text not null, bio text not null);
    create table topic (id int primary key, name text not null);
    create table post (id int primary key, slug text not null unique, title text not null, body text not null,
      created_at timestamptz not null, writer_id int not null references writer);
    create table post_topics (post_id int references post, topic_id int references topic, primary key (post_id, topic_id));
    create table reply (id int primary key, body text not null, post_id int not null references post,
      writer_id int not null references writer);
    create index on post (writer_id);
    create index on reply (post_id);
    insert into writer select n, 'Writer ' || n, repeat('About. ', 10) from generate_series(1, ${writers}) n;
    insert into topic select n, 'Topic ' || n from generate_series(1, ${topics}) n;
    insert into post select n, 'post-' || n, 'Post ' || n, repeat('Paragraph. ', 40),
      timestamptz '2020-01-01Z' + n * interval '1 day', ${anyOf(writers, 'w')} from generate_series(1, ${posts}) n;
    insert into post_topics select n, half * ${topics / 2} + ${anyOf(topics / 2, 't')}
      from generate_series(1, ${posts}) n, generate_series(0, 1) half;
    insert into reply select n, 'Reply ' || n, 1 + n % ${posts}, ${anyOf(writers, 'r')} from generate_series(1, ${replies}) n;
    analyze`);
  await createArticles(database, 'articles', ARTICLES);
}
