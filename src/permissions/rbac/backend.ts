import type { TextRow } from '../../../cache/postgres/connections.ts';
import type { Core } from '../../../repositories/core.ts';
import type { OpenTransaction } from '../../../repositories/scopes/transaction-tracker.ts';
import type { Backend } from '../backend.ts';
import { BulkReader } from './bulk-reader.ts';
import { Policy, readPolicy } from './policy.ts';
import { policySql } from './policy-sql.ts';
import { RBAC_WATCH, rbacTables } from './tables.ts';

/** Raise it when `UserGrants` or the meaning of the tables changes, so that releases do not share entries in Redis. */
const ENTRY_SHAPE = 'rbac-1';

/** A smaller batch would spend more on proving that kept roles still hold than on reading them. */
const BULK_USERS = 16;

export async function rbacBackend(core: Core): Promise<Backend> {
  const { engine } = core;
  await engine.watch(RBAC_WATCH, [rbacTables]);
  const bulk = new BulkReader(engine);
  const readInside = async ({ em }: OpenTransaction, user: string): Promise<Policy> =>
    new Policy(await core.withinTimeout(em.execute<TextRow[]>(policySql([user]))));

  return {
    name: 'permissions',
    shape: ENTRY_SHAPE,
    batches: true,
    async load(users) {
      const policy = await (users.length < BULK_USERS
        ? readPolicy(engine.query, users, engine.timeoutMs)
        : bulk.read(users));
      return users.map((user) => policy.grantsOf(user));
    },
    loadInside: async (transaction, user) => (await readInside(transaction, user)).grantsOf(user).value,
    async describe(transaction, user) {
      const policy = transaction
        ? readInside(transaction, user)
        : core.withinTimeout(readPolicy(engine.query, [user], engine.timeoutMs));
      return (await policy).describe(user);
    },
  };
}
