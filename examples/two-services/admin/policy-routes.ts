import { type RequestHandler, Router } from 'express';
import { httpError } from '../shared/browser-safety.ts';
import { type Connection, type Permission, PERMISSION_NAMES } from '../shared/model.ts';
import { userOf } from './sign-in.ts';

/** The admin API checks its own arguments, so a request's body goes to it as it came. */
export function policyRoutes({ db, permissions }: Connection): Router {
  const { admin } = permissions;

  async function readPolicy() {
    const roles = [];
    for (const name of await admin.listRoles()) {
      roles.push({
        name,
        parents: await admin.listParents(name),
        grants: await admin.listGrants({ role: name }),
      });
    }
    return {
      users: await admin.listUsers(),
      assignments: await admin.listAssignments(),
      roles,
      permissions: await admin.listPermissions(),
      checked: PERMISSION_NAMES,
    };
  }

  function change(apply: (body: never) => Promise<void>): RequestHandler {
    return async (request, response) => {
      const work = async () => {
        await apply((request.body ?? {}) as never);
        // A check inside a transaction sees its writes, and throwing rolls them back.
        if (!(await permissions.can(userOf(request), 'admin:manage'))) {
          throw httpError(409, 'That would lock you out of this page, so it was undone.');
        }
      };
      // Without the lock, two admins could each remove the other.
      await db.transaction(work, { lock: 'admin-page' });
      response.sendStatus(204);
    };
  }

  const createUser = ({ name }: { name: string }) => admin.createUser(name);
  const createRole = ({ name }: { name: string }) => admin.createRole(name);
  return Router()
    .get('/policy', async (request, response) => {
      const policy = await db.transaction(readPolicy, { readOnly: true, isolationLevel: 'repeatable read' });
      response.json({ me: userOf(request), ...policy });
    })
    .get('/explanation', async ({ query }, response) => {
      response.json(await permissions.explain(query.user as string, query.permission as Permission));
    })
    .put('/users', change(createUser))
    .put('/roles', change(createRole))
    .put('/assignments', change(admin.assignRole))
    .delete('/assignments', change(admin.unassignRole))
    .put('/grants', change(admin.grant))
    .delete('/grants', change(admin.revoke));
}
