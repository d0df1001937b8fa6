import { setTimeout as sleep } from 'node:timers/promises';
import type { Fault as ProxyFault, Role } from '../../support/fault-proxy.ts';
import { waitFor } from '../wait.ts';
import type { Fault } from './fault.ts';

const WAYS: Record<string, (random) => ProxyFault> = {
  cut: () => 'cut',
  'black-holed': () => 'black-hole',
  delayed: (random) => ({ delayMs: random.between(50, 700) }),
};
const TARGETS: Record<string, Role[] | undefined> = {
  listener: ['listen'],
  'catch-up': ['catch-up'],
  'all-connections': undefined,
};

function failing(roles: Role[] | undefined, way: (random) => ProxyFault): Fault {
  return async ({ victims, forMs, random }) => {
    for (const { proxy } of victims) proxy.fail(way(random), roles);
    await sleep(forMs);
    for (const { proxy } of victims) {
      proxy.heal();
      proxy.dropDead();
    }
  };
}

export const NETWORK_FAULTS: Record<string, Fault> = {
  ...Object.fromEntries(
    Object.entries(TARGETS).flatMap(([target, roles]) =>
      Object.entries(WAYS).map(([name, way]) => [`${target}-${name}`, failing(roles, way)]),
    ),
  ),

  /** Loads have read the old state, and their answers arrive long after the changes that overtook them. */
  'load-replies-held': failing(['other', 'work'], () => 'hold-replies'),

  /** Writes commit, and their writers never learn of it. It repeats until one has been caught that way. */
  async 'commit-replies-lost'({ cluster }) {
    const { proxies, writes } = cluster;
    const before = writes.length;
    await waitFor('a commit of unknown outcome', async () => {
      for (const proxy of proxies) proxy.fail('hold-replies', ['other']);
      await sleep(150);
      for (const proxy of proxies) {
        proxy.fail('cut', ['other']);
        proxy.heal();
      }
      await sleep(200);
      return writes.slice(before).some(({ outcome }) => outcome === 'unknown');
    });
  },
};
