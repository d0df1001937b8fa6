// What a code block in the docs may use without declaring it.
import { defineEntity, type InferEntity, type MikroORM, p } from '@mikro-orm/postgresql';
import type { Leasehold } from 'leasehold';
import type { Permissions } from 'leasehold/permissions';

const author = defineEntity({
  name: 'Author',
  properties: {
    id: p.integer().primary(),
    name: p.string(),
    articles: () => p.oneToMany(article).mappedBy('author').orphanRemoval(),
  },
});
const article = defineEntity({
  name: 'Article',
  properties: {
    id: p.integer().primary(),
    title: p.string(),
    slug: p.string().unique(),
    published: p.boolean().default(false),
    author: () => p.manyToOne(author),
  },
});

declare global {
  const orm: MikroORM;
  const db: Leasehold;
  const permissions: Permissions;
  const Author: typeof author;
  const Article: typeof article;
  type Author = InferEntity<typeof author>;
  type Article = InferEntity<typeof article>;
}
