// Closes Leasehold on request, with reads under way, and then has nothing left to keep it alive.
import { once } from 'node:events';
import { MikroORM } from '@mikro-orm/postgresql';
import { createLeasehold } from '../../../src/index.ts';
import { createPermissions, permissionEntities } from '../../../src/permissions/index.ts';

const orm = await MikroORM.init({
  clientUrl: process.argv[2],
  entities: [...permissionEntities],
  // The ORM's idle sockets are its own affair, and orm.close() would wait for ever on silent ones.
  driverOptions: { allowExitOnIdle: true },
});
// Far longer than the test, so that a timer or a socket left behind would keep the process alive.
const db = await createLeasehold({ orm, timeoutMs: 100_000_000, logger: { warn() {} } });
const permissions = await createPermissions(db);
await permissions.can('ada', 'article:edit');
process.send('ready');
await once(process, 'message');

const reads = Promise.allSettled([
  permissions.can('bob', 'x'),
  permissions.can('eve', 'x', { consistency: 'strict' }),
  db.sync(),
]);
await new Promise(setImmediate);
await db.close();
await reads;
process.disconnect();
