import { setTimeout as sleep } from 'node:timers/promises';
import { count, figure, spread, table } from '../report/format.ts';
import { startPostgres } from '../support/database.ts';
import { median } from '../support/statistics.ts';
import { start } from '../support/workers.ts';
import { buildPolicy, type Policy, standardWorkload, tenTimes } from '../workloads/policy.ts';
import type { Section } from './index.ts';

const PERMISSION = 'handbook:read';
const CHANGES = {
  revoke: `delete from rbac.role_permissions where role = 'staff' and permission = '${PERMISSION}'`,
  grant: `insert into rbac.role_permissions (role, permission) values ('staff', '${PERMISSION}')`,
};
const FEWEST_USERS_PER_QUERY = 10;

function withEveryoneOnStaff(policy: Policy): Policy {
  return {
    ...policy,
    roles: new Map(policy.roles).set('staff', { allow: new Set([PERMISSION]), deny: new Set() }),
    assignments: new Map([...policy.assignments].map(([user, held]) => [user, [...held, { role: 'staff' }]])),
  };
}

export const stall: Section = async ({ quick }) => {
  const workload = tenTimes(standardWorkload(quick));
  const { users } = workload;
  await using postgres = await startPostgres();
  await using database = await postgres.databaseWith(withEveryoneOnStaff(await buildPolicy(workload)));
  await using holders = await start('role-holders', { url: database.url, users, permission: PERMISSION });
  await holders.checkEveryone(true);

  const rounds: Record<'idleMs' | 'evictingMs' | 'refillingMs' | 'ms' | 'queries' | 'loads', number>[] = [];
  for (let round = 0; round < (quick ? 1 : 3); round++) {
    const isGrant = round % 2 === 1;
    await holders.longestStallMs();
    await sleep(quick ? 100 : 1000);
    const idleMs = await holders.longestStallMs();
    await database.sql(isGrant ? CHANGES.grant : CHANGES.revoke);
    await holders.sync();
    const evictingMs = await holders.longestStallMs();
    const refill = await holders.checkEveryone(isGrant);
    rounds.push({ idleMs, evictingMs, refillingMs: await holders.longestStallMs(), ...refill });
  }
  const column = (name: keyof (typeof rounds)[number]) => rounds.map((round) => round[name]);
  const longest = Math.max(...column('evictingMs'), ...column('refillingMs'));
  const perQuery = median(rounds.map(({ loads, queries }) => loads / queries));
  return {
    markdown: table(
      [`${count(users)} cached users`, 'Measured'],
      [
        ['Longest stall while idle, ms', spread(column('idleMs'))],
        ['Longest stall while the change is applied, ms', spread(column('evictingMs'))],
        ['Longest stall while all are refilled, ms', spread(column('refillingMs'))],
        ['Time to refill all, ms', spread(column('ms'))],
        ['Queries to refill all', spread(column('queries'))],
      ],
    ),
    verdicts: {
      stall: {
        measured: `${figure(longest)} ms, ${figure(perQuery)} users a query`,
        met: longest <= 20 && perQuery >= FEWEST_USERS_PER_QUERY,
      },
    },
  };
};
