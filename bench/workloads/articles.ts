import { EntitySchema } from '@mikro-orm/core';
import type { Database } from '../support/database.ts';

export function article(id: number) {
  return {
    id,
    title: `Article ${id}`,
    body: `Paragraph ${id}. `.repeat(15),
    views: id % 1000,
    published: id % 2 === 0,
    createdAt: new Date(Date.UTC(2020, 0, 1, 0, id)),
  };
}

export function articleEntity(tableName: string) {
  return new EntitySchema<ReturnType<typeof article>>({
    name: tableName,
    tableName,
    properties: {
      id: { type: 'integer', primary: true },
      title: { type: 'text' },
      body: { type: 'text' },
      views: { type: 'integer' },
      published: { type: 'boolean' },
      createdAt: { type: 'datetime' },
    },
  });
}

/** The rows that `article` describes, numbered from 1. */
export function insertArticlesSql(table: string, count: number): string {
  return `insert into ${table}
    select id, 'Article ' || id, repeat('Paragraph ' || id || '. ', 15), id % 1000, id % 2 = 0,
      timestamptz '2020-01-01 00:00Z' + id * interval '1 minute'
    from generate_series(1, ${count}) id`;
}

export async function createArticles({ sql }: Database, table: string, count: number): Promise<void> {
  await sql(`create table ${table} (
    id int primary key, title text not null, body text not null, views int not null,
    published boolean not null, created_at timestamptz not null)`);
  await sql(insertArticlesSql(table, count));
  await sql(`vacuum analyze ${table}`);
}
