import { setTimeout as sleep } from 'node:timers/promises';
import { MikroORM } from '@mikro-orm/postgresql';
import { now, until } from '../../../cache/support/time.ts';
import { heldBy } from '../../../repositories/orm/pool-guard.ts';
import { ABSENT } from '../history/events.ts';
import type { Library } from '../library.ts';
import { Random } from '../random.ts';
import { LIMITS, ORM_POOL_SIZE } from '../settings.ts';
import { agreed } from './carriers.ts';
import { Account, AccountCopy, ENTITIES, PAIRS, Ticket } from './entities.ts';
import { Gate } from './gate.ts';

const LONGEST_DAWDLE_MS = 40;

export type Application = Awaited<ReturnType<typeof openApplication>>;

export function openOrm({ withLeasehold, permissionEntities }: Library, clientUrl: string) {
  const entities = [...ENTITIES, ...permissionEntities];
  return MikroORM.init(withLeasehold({ clientUrl, entities, pool: { max: ORM_POOL_SIZE } }));
}

/**
 * A read that does not call Leasehold waits for a lock or a dead socket for as long as MikroORM would. This stands for
 * the application's own time limit, and ends the connection as `statement_timeout` and TCP would.
 */
function withOwnDeadline(read) {
  const abandoners = { push: (abandon) => setTimeout(abandon, LIMITS.timeoutMs).unref() };
  const reading = heldBy(
    {
      abandoners,
      get isTaking() {
        return true;
      },
      set isTaking(_) {},
    },
    read,
  );
  return until(now() + 0.9 * LIMITS.timeoutMs, reading);
}

/** The service under test, written against the public API. */
export async function openApplication(
  { createLeasehold, createPermissions, reads }: Library,
  options,
  random = new Random(0),
  ticketLoads = new Gate(),
) {
  const db = await createLeasehold({ ...options, ...reads, watch: ENTITIES, logger: { warn() {} } });
  const permissions = await createPermissions(db).catch(async (error) => {
    await db.close();
    throw error;
  });
  return {
    db,
    permissions,
    /** Plain MikroORM code. The release can only read through a repository, which `inRelease` does. */
    byOrm: (read, { consistency = 'bounded' } = {}, inRelease) =>
      reads.reads
        ? withOwnDeadline(() => db.withConsistency(consistency, () => read(options.orm.em.fork())))
        : inRelease(),
    accounts: db.repository(Account),
    accountCopies: db.repository(AccountCopy),
    tickets: db.repository(Ticket),
    settings: db.mirror(PAIRS.setting),
    accountVersion: db.query({
      name: 'account-version',
      async load(id, { em, dependsOn }) {
        dependsOn(Account, { id });
        dependsOn(AccountCopy, { id });
        const [row] = await em.execute(
          'select a.version, c.version as copy from account a join account_copy c using (id) where id = ?',
          [id],
        );
        // A slow loader gives the next commit time to overtake it.
        await sleep(random.below(LONGEST_DAWDLE_MS));
        return row ? agreed(row.version, row.copy) : ABSENT;
      },
    }),
    ticketVersion: db.query({
      name: 'ticket-version',
      async load(id, { em, dependsOn }) {
        dependsOn('ticket', { id });
        const [row] = await em.execute('select version from ticket where id = ?', [id]);
        await ticketLoads.pass();
        return row?.version ?? ABSENT;
      },
    }),
  };
}
