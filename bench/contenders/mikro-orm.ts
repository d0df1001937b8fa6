import { EntitySchema } from '@mikro-orm/core';
import { MikroORM } from '@mikro-orm/postgresql';
import type { Checker } from '../lanes/contender.ts';

export const DAY_MS = 86_400_000;

const UserGrants = new EntitySchema<{ id: string; permissions: string }>({
  name: 'UserGrants',
  tableName: 'user_grants',
  properties: { id: { type: 'text', primary: true }, permissions: { type: 'text' } },
});

/** An ORM that Leasehold has never touched, and a count of its queries. */
export async function openBareOrm(url: string, entity: EntitySchema<any> = UserGrants) {
  let queries = 0;
  const onQuery = (sql: string) => {
    queries++;
    return sql;
  };
  return { orm: await MikroORM.init({ clientUrl: url, entities: [entity], onQuery }), loads: () => queries };
}

/** A key of our own spares the ORM from serialising the query, and one text column is the least to hydrate. */
export async function cachedAllows(
  orm: MikroORM,
  user: string,
  permission: string,
  ttlMs: number,
): Promise<boolean> {
  const grants = await orm.em.fork().findOne(UserGrants, user, { cache: [user, ttlMs] });
  return grants!.permissions.includes(`\n${permission}\n`);
}

export const resultCache: Checker = async ({ users, permissions }, { url }) => {
  const { orm, loads } = await openBareOrm(url);
  return { ask: (at) => cachedAllows(orm, users[at]!, permissions[at]!, DAY_MS), loads };
};
