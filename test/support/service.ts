import { MikroORM } from '@mikro-orm/postgresql';
import { onTestFinished } from 'vitest';
import { createLeasehold, withLeasehold } from '../../src/index.ts';
import { createPermissions, permissionEntities } from '../../src/permissions/index.ts';
import { createDatabase } from './database.ts';

/** An ORM that lasts for this test. `queries` collects the SQL that it logs. */
export async function startOrm(url, { entities = [], ...ormOptions } = {}) {
  const queries = [];
  const orm = await MikroORM.init(
    withLeasehold({
      clientUrl: url,
      entities: [...entities, ...permissionEntities],
      debug: ['query'],
      colors: false,
      logger: (line) => line.startsWith('[query]') && queries.push(line),
      ...ormOptions,
    }),
  );
  onTestFinished(() => orm.close(true));
  return { orm, queries };
}

/** What one process has: an ORM and a Leasehold. `warnings` collects what it logs. */
export async function startService(
  url,
  { entities = [], ormOptions = {}, createSchema = false, ...options } = {},
) {
  const { orm, queries } = await startOrm(url, { entities, ...ormOptions });
  if (createSchema) await orm.schema.create();
  const warnings = [];
  const db = await createLeasehold({
    orm,
    watch: entities,
    logger: { warn: (line) => warnings.push(line) },
    ...options,
  });
  onTestFinished(() => db.close());
  return { orm, db, queries, warnings };
}

export async function startPermissionService(url, options = {}) {
  const service = await startService(url, options);
  const permissions = await createPermissions(service.db);
  return { ...service, permissions, admin: permissions.admin };
}

/** ada is an editor and may `article:edit`; bob exists and may nothing. */
export const SAMPLE_POLICY = `
  insert into rbac.users (id) values ('ada'), ('bob');
  insert into rbac.roles values ('editor');
  insert into rbac.permissions values ('article:edit');
  insert into rbac.role_permissions (role, permission) values ('editor', 'article:edit');
  insert into rbac.user_roles (user_id, role) values ('ada', 'editor')`;
export const REVOKE_ADA = "delete from rbac.user_roles where user_id = 'ada'";

/** A new database with the sample policy, and one service that has seen it. */
export async function withSamplePolicy(options = {}) {
  const database = await createDatabase();
  const service = await startPermissionService(database.url, options);
  await database.sql(SAMPLE_POLICY);
  await service.db.sync();
  return { ...database, ...service };
}
