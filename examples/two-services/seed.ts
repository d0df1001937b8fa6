import { Article, connect, PERMISSION_NAMES, Pulse, startOrm } from './shared/model.ts';

const ROLES_OF_USERS = {
  ada: ['admin'],
  bob: ['reader'],
  cleo: ['publisher'],
  dev: ['editor', 'suspended'],
};

export async function seed(url: string): Promise<void> {
  const orm = await startOrm(url);
  await orm.schema.create().finally(() => orm.close());

  const { db, permissions, close } = await connect(url);
  const { admin } = permissions;
  await db
    .transaction(async ({ em }) => {
      em.create(Pulse, { id: 1, writtenAtMs: Date.now() });
      em.create(Article, { title: 'Why a lease beats a timer', published: true });
      em.create(Article, { title: 'What NOTIFY does not promise', published: true });
      em.create(Article, { title: 'Roles, parents and denies', published: false });

      for (const name of [...PERMISSION_NAMES, 'article:*'] as const) await admin.createPermission(name);
      for (const role of ['admin', 'reader', 'editor', 'publisher', 'suspended'])
        await admin.createRole(role);
      await admin.setRolePermissions({ role: 'admin', permissions: ['admin:manage', 'article:*'] });
      await admin.grant({ role: 'reader', permission: 'article:read' });
      await admin.grant({ role: 'editor', permission: 'article:preview' });
      await admin.grant({ role: 'publisher', permission: 'article:publish' });
      await admin.grant({ role: 'suspended', permission: 'article:*', effect: 'deny' });
      await admin.inherit({ role: 'editor', parent: 'reader' });
      await admin.inherit({ role: 'publisher', parent: 'editor' });

      for (const [user, roles] of Object.entries(ROLES_OF_USERS)) {
        await admin.createUser(user);
        for (const role of roles) await admin.assignRole({ user, role });
      }
    })
    .finally(close);
}
