import { MikroORM } from '@mikro-orm/postgresql';
import { createLeasehold, type LeaseholdOptions, withLeasehold } from 'leasehold';
import { createPermissions, permissionEntities } from 'leasehold/permissions';

export type ServiceOptions = Omit<LeaseholdOptions, 'orm'>;

export function openOrm(url: string, entities: readonly object[] = []) {
  return MikroORM.init(
    withLeasehold({ clientUrl: url, entities: [...(entities as []), ...permissionEntities] }),
  );
}

/** What one process of an application has, on default settings unless `options` says otherwise. */
export async function openService(url: string, options: ServiceOptions = {}) {
  const orm = await openOrm(url);
  const db = await createLeasehold({ orm, ...options });
  return {
    db,
    permissions: await createPermissions(db),
    async [Symbol.asyncDispose]() {
      await db.close();
      await orm.close(true);
    },
  };
}
