import type { Leasehold } from 'leasehold';
import type { Checker } from '../lanes/contender.ts';
import { openService } from '../support/service.ts';
import { sum } from '../support/statistics.ts';

/** Reads that memory did not answer, for whatever reason. */
export function unanswered(db: Leasehold): number {
  const { misses, bypasses } = db.stats();
  return misses + sum(Object.values(bypasses));
}

function plainChecks(arrange: (db: Leasehold) => Promise<boolean> | boolean): Checker {
  return async ({ users, permissions: names }, { url }) => {
    const { db, permissions } = await openService(url);
    const isScoped = await arrange(db);
    return {
      ask: (at) => permissions.can(users[at], names[at]!),
      loads: () => unanswered(db),
      around: isScoped ? (round) => db.scope(round) : undefined,
    };
  };
}

export const bounded = plainChecks(() => false);

export const inScope = plainChecks(() => true);

/** A busy server nearly always has some other request's transaction open, and a check must then rule it out. */
export const besideTransaction = plainChecks(
  (db) =>
    new Promise((opened, failed) => {
      db.transaction(async ({ em }) => {
        await em.execute('select 1');
        opened(true);
        await new Promise(() => {});
      }).catch(failed);
    }),
);

export const inTenant: Checker = async ({ users, permissions: names, tenants }, { url }) => {
  const { db, permissions } = await openService(url);
  return {
    ask: (at) => permissions.can(users[at], names[at]!, { tenant: tenants[at] }),
    loads: () => unanswered(db),
  };
};

export const strict: Checker = async ({ users, permissions: names }, { url }) => {
  const { db, permissions } = await openService(url);
  return {
    ask: (at) => permissions.can(users[at], names[at]!, { consistency: 'strict' }),
    loads: () => unanswered(db),
  };
};
