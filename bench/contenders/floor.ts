import { performance } from 'node:perf_hooks';
import type { Checker } from '../lanes/contender.ts';
import { permissionsOf } from '../workloads/policy.ts';

const YES = Promise.resolve(true);
const NO = Promise.resolve(false);

/** An awaited Map look-up, a bit test and one clock read. */
const floorOf =
  (isToldNumber: boolean): Checker =>
  ({ policy, userCount, users, permissions, permissionNumbers }) => {
    const numbers = new Map(policy.permissions.map((name, number) => [name, number]));
    // The quickest look-up that V8 has for such names.
    const byName = Object.assign(Object.create(null), Object.fromEntries(numbers));
    const words = Math.ceil(numbers.size / 32);
    const bits = new Int32Array(userCount * words);
    const rows = new Map<string, number>();
    for (const user of users.slice(0, userCount)) {
      const row = rows.size * words;
      rows.set(user, row);
      for (const name of permissionsOf(policy, user)) {
        const number = numbers.get(name)!;
        bits[row + (number >> 5)]! |= 1 << number;
      }
    }
    const leaseEndsAt = performance.now() + 86_400_000;
    return {
      ask(at) {
        if (performance.now() >= leaseEndsAt) throw new Error('The lease has ended.');
        const number = isToldNumber ? permissionNumbers[at]! : byName[permissions[at]!];
        return bits[rows.get(users[at]!)! + (number >> 5)]! & (1 << number) ? YES : NO;
      },
    };
  };

export const floor = floorOf(true);
export const floorByName = floorOf(false);
