import { setTimeout as sleep } from 'node:timers/promises';
import type pg from 'pg';
import type { Check } from './service.ts';
import type { Services } from './service-process.ts';
import { count } from './text.ts';

/** The default of `maxStalenessMs`. An old answer any later than this is a wrong one. */
const BOUND_MS = 1000;
const REPEATS = 10_000;

const SAMPLE = `
  insert into rbac.users (id) values ('ada'), ('bob');
  insert into rbac.roles (name) values ('reader'), ('editor');
  insert into rbac.permissions (name) values ('article:read'), ('article:edit');
  insert into rbac.role_permissions (role, permission) values ('reader', 'article:read'), ('editor', 'article:edit');
  insert into rbac.role_parents (role, parent) values ('editor', 'reader');
  insert into rbac.user_roles (user_id, role) values ('ada', 'editor'), ('bob', 'reader')`;
const SAMPLE_CHECKS: Check[] = [
  ['ada', 'article:edit', true],
  ['ada', 'article:read', true],
  ['bob', 'article:read', true],
  ['bob', 'article:edit', false],
];
const REVOKE_IN_SQL = "delete from rbac.role_permissions where role = 'reader'";

/** Resolves to the number of wrong answers. */
export async function showRevokes(client: pg.Client, services: Services): Promise<number> {
  let wrong = 0;

  async function ask([user, permission, expected]: Check): Promise<boolean> {
    const answers = await Promise.all(services.map((service) => service.call('can', user, permission)));
    const shown = answers.map(
      (answer, at) =>
        `${services[at]!.name}: ${answer ? 'allowed' : 'refused'}${answer === expected ? '' : ' (WRONG)'}`,
    );
    console.log(`   can('${user}', '${permission}')   ${shown.join('   ')}`);
    wrong += answers.filter((answer) => answer !== expected).length;
    return !answers.includes(!expected);
  }

  async function revoke(user: string, permission: string, write: () => Promise<unknown>): Promise<void> {
    const refusals = Promise.all(services.map((service) => service.call('whenRefused', user, permission)));
    // A service that never refuses is stopped with the tour, which rejects this.
    refusals.catch(() => {});
    const sentAt = process.hrtime.bigint();
    await write();
    await Promise.race([refusals, sleep(BOUND_MS, undefined, { ref: false })]);
    if (!(await ask([user, permission, false]))) return;
    const lags = (await refusals).map(
      (refusedAt, at) => `${services[at]!.name}: ${(Number(refusedAt - sentAt) / 1e6).toFixed(1)} ms`,
    );
    console.log(`   Lag, from sending the write to the first refusal   ${lags.join('   ')}`);
  }

  await client.query(SAMPLE);
  await Promise.all(services.map((service) => service.call('sync')));
  console.log('\n1. ada is an editor and bob is a reader. Editors inherit from readers.');
  for (const check of SAMPLE_CHECKS) await ask(check);

  const repeated = Array.from({ length: REPEATS }, (_, at) => SAMPLE_CHECKS[at % SAMPLE_CHECKS.length]!);
  console.log(`\n2. Each service makes ${count(REPEATS)} more of these checks.`);
  for (const service of services) {
    const before = await service.call('stats');
    wrong += (await service.call('checkInTurn', repeated)).wrong.length;
    const after = await service.call('stats');
    console.log(
      `   ${service.name}: ${count(after.hits - before.hits)} from memory, ${count(after.loads - before.loads)} from Postgres`,
    );
  }

  console.log("\n3. Service A calls admin.unassignRole({ user: 'ada', role: 'editor' }).");
  await revoke('ada', 'article:edit', () => services[0].call('unassignRole', 'ada', 'editor'));
  await ask(['bob', 'article:read', true]);

  console.log(`\n4. A plain connection runs: ${REVOKE_IN_SQL}`);
  await revoke('bob', 'article:read', () => client.query(REVOKE_IN_SQL));

  await printHitRates(services);
  return wrong;
}

export async function printHitRates(services: Services): Promise<void> {
  console.log();
  for (const service of services) {
    const { hits, misses, bypasses, loads } = await service.call('stats');
    const checks = hits + misses + (bypasses.unproven ?? 0);
    const percent = (Math.floor((10_000 * hits) / checks) / 100).toFixed(2);
    console.log(
      `Hit rate of ${service.name}: ${percent}% (${count(hits)} of ${count(checks)} checks; loads from Postgres: ${count(loads)})`,
    );
  }
}
