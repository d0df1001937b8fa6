import type pg from 'pg';
import type { PairsFile } from './pairs-file.ts';
import { printHitRates } from './revokes.ts';
import type { Check } from './service.ts';
import type { Services } from './service-process.ts';
import { count, quoted } from './text.ts';

const WRONG_ANSWERS_SHOWN = 5;
/** Wildcards can cover nearly all of a huge grid of users and permissions, so the search for gaps has an end. */
const MAX_PROBES = 20_000_000;

const isWildcard = (name: string): boolean => name === '*' || name.endsWith(':*');

/** What the file says, worked out apart from the library: the name itself, or a wildcard over it. */
function isGranted(held: ReadonlySet<string>, permission: string): boolean {
  if (held.has(permission) || held.has('*')) return true;
  const parts = permission.split(':').slice(0, -1);
  return parts.some((_, last) => held.has(`${parts.slice(0, last + 1).join(':')}:*`));
}

/** Up to `wanted` pairs of a known user and a known permission that the file does not grant, spread over the users. */
export function absentPairs(
  { byUser, permissions }: PairsFile,
  wanted: number,
): { checks: Check[]; gaveUp: boolean } {
  const users = [...byUser].filter(([, held]) => !held.has('*'));
  const checks: Check[] = [];
  let probes = 0;
  for (let round = 0; round < permissions.length; round++) {
    for (const [position, [user, held]] of users.entries()) {
      if (checks.length === wanted) return { checks, gaveUp: false };
      if (++probes > MAX_PROBES) return { checks, gaveUp: true };
      // Each user starts elsewhere in the list, so that all the permissions are asked about.
      const permission = permissions[(position * 7919 + round) % permissions.length]!;
      if (!isGranted(held, permission)) checks.push([user, permission, false]);
    }
  }
  return { checks, gaveUp: false };
}

async function load(
  client: pg.Client,
  { byUser, permissions }: PairsFile,
  pairs: readonly Check[],
): Promise<void> {
  await client.query('insert into rbac.users (id) select unnest($1::text[])', [[...byUser.keys()]]);
  await client.query('insert into rbac.permissions (name) select unnest($1::text[])', [permissions]);
  await client.query(
    'insert into rbac.user_permissions (user_id, permission) select * from unnest($1::text[], $2::text[])',
    [pairs.map(([user]) => user), pairs.map(([, permission]) => permission)],
  );
  await client.query('analyze rbac.users, rbac.permissions, rbac.user_permissions');
}

/** Resolves to the number of wrong answers. */
export async function checkPairs(file: PairsFile, client: pg.Client, services: Services): Promise<number> {
  const { byUser, permissions, notes } = file;
  const granted = [...byUser].flatMap(([user, held]) => [...held].map((name): Check => [user, name, true]));
  const absent = absentPairs(file, granted.length);
  const wildcards = permissions.filter(isWildcard);

  console.log(
    `\nPairs: ${count(granted.length)}   users: ${count(byUser.size)}   permissions: ${count(permissions.length)}`,
  );
  for (const note of notes) console.log(note);
  if (wildcards.length > 0) {
    console.log(
      `Wildcards: ${count(wildcards.length)}, such as ${quoted(wildcards[0]!)}. A pair that one covers does not count as absent.`,
    );
  }
  const shortfall = absent.gaveUp
    ? `, all that ${count(MAX_PROBES)} tries found`
    : ', as no more exist among these users and permissions';
  console.log(
    `Absent pairs to check: ${count(absent.checks.length)}${absent.checks.length < granted.length ? shortfall : ''}`,
  );

  await load(client, file, granted);
  const checks = [...granted, ...absent.checks];
  let wrongAnswers = 0;
  for (const service of services) {
    await service.call('sync');
    console.log(`\nService ${service.name}, ${count(checks.length)} checks a pass`);
    for (const [label, call] of [
      ['cold, many at once ', 'checkTogether'],
      ['warm, one at a time', 'checkInTurn'],
    ] as const) {
      const { wrong, seconds } = await service.call(call, checks);
      console.log(
        `   ${label}   ${count(wrong.length)} wrong   ${count(checks.length / seconds)} checks a second`,
      );
      for (const [user, permission, expected] of wrong.slice(0, WRONG_ANSWERS_SHOWN)) {
        console.log(`      WRONG: can(${quoted(user)}, ${quoted(permission)}) should be ${expected}`);
      }
      wrongAnswers += wrong.length;
    }
  }
  await printHitRates(services);
  return wrongAnswers;
}
