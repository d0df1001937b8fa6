// One service process. `start` is all the set-up that a real one needs; the tour calls the rest over IPC.
import { setTimeout as sleep } from 'node:timers/promises';
import { MikroORM } from '@mikro-orm/postgresql';
import { createLeasehold, type Leasehold, withLeasehold } from 'leasehold';
import { createPermissions, permissionEntities, type Permissions } from 'leasehold/permissions';
import { messageOf } from './text.ts';

export type Check = readonly [user: string, permission: string, expected: boolean];
export type Calls = typeof calls;

const CHECKS_AT_ONCE = 2000;
let db: Leasehold;
let permissions: Permissions;

const calls = {
  async start(url: string, maxEntries: number) {
    const orm = await MikroORM.init(
      withLeasehold({
        clientUrl: url,
        // MikroORM ignores a URL's parameters, such as sslmode, and pg does not.
        driverOptions: { connectionString: url },
        entities: [...permissionEntities],
      }),
    );
    db = await createLeasehold({ orm, maxEntries, timeoutMs: 30_000 });
    permissions = await createPermissions(db);
  },

  sync: () => db.sync(),
  stats: async () => db.stats(),
  can: (user: string, permission: string) => permissions.can(user, permission),
  unassignRole: (user: string, role: string) => permissions.admin.unassignRole({ user, role }),

  /** Asks every millisecond, and returns when it was first refused, on a clock that all processes share. */
  async whenRefused(user: string, permission: string) {
    while (await permissions.can(user, permission)) await sleep(1);
    return process.hrtime.bigint();
  },

  /** Many at once, as a busy service would, so that misses share their queries. */
  async checkTogether(checks: readonly Check[]) {
    const wrong: Check[] = [];
    const startedAt = performance.now();
    for (let from = 0; from < checks.length; from += CHECKS_AT_ONCE) {
      const some = checks.slice(from, from + CHECKS_AT_ONCE);
      const answers = await Promise.all(some.map(([user, permission]) => permissions.can(user, permission)));
      wrong.push(...some.filter(([, , expected], at) => answers[at] !== expected));
    }
    return { wrong, seconds: (performance.now() - startedAt) / 1000 };
  },

  async checkInTurn(checks: readonly Check[]) {
    const wrong: Check[] = [];
    const startedAt = performance.now();
    for (const check of checks) {
      if ((await permissions.can(check[0], check[1])) !== check[2]) wrong.push(check);
    }
    return { wrong, seconds: (performance.now() - startedAt) / 1000 };
  },
};

process.on('message', async ({ id, name, args }: { id: number; name: keyof Calls; args: unknown[] }) => {
  try {
    process.send!({ id, value: await Reflect.apply(calls[name], undefined, args) });
  } catch (error) {
    process.send!({ id, error: messageOf(error) });
  }
});
// Ctrl-C reaches the whole process group, and it is the tour that decides what stops first.
process.on('SIGINT', () => {});
process.on('disconnect', () => process.exit());
