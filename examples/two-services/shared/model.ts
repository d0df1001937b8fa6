// The entities and the permission names. Both services import them, and neither tells the other of a change.
import { defineEntity, MikroORM, p } from '@mikro-orm/postgresql';
import { createLeasehold, withLeasehold } from 'leasehold';
import { createPermissions, permissionEntities } from 'leasehold/permissions';

export const PERMISSION_NAMES = [
  'article:read',
  'article:preview',
  'article:publish',
  'admin:manage',
] as const;
export type Permission = (typeof PERMISSION_NAMES)[number];

export const Article = defineEntity({
  name: 'Article',
  properties: { id: p.integer().primary(), title: p.text(), published: p.boolean() },
});

/** One row that the launcher keeps rewriting, so that each service can time how soon it hears of a commit. */
export const Pulse = defineEntity({
  name: 'Pulse',
  properties: { id: p.integer().primary(), writtenAtMs: p.bigint('number') },
});

export function startOrm(clientUrl: string) {
  return MikroORM.init(withLeasehold({ clientUrl, entities: [Article, Pulse, ...permissionEntities] }));
}

export async function connect(url: string) {
  const orm = await startOrm(url);
  const db = await createLeasehold({ orm, watch: [Article, Pulse] });
  const permissions = await createPermissions<Permission>(db);
  const close = () => db.close().then(() => orm.close());
  return { orm, db, permissions, close };
}

export type Connection = Awaited<ReturnType<typeof connect>>;
