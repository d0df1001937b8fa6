import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import type { FaultProxy } from '../../test/support/fault-proxy.ts';
import type { Instance } from './systems.ts';

/** Two instances of one system. The reader's connections pass through the proxies, and the writer's do not. */
export interface Stage {
  readonly user: string;
  readonly reader: Instance;
  readonly writer: Instance;
  readonly postgres: FaultProxy;
  failBus(fault: 'none' | 'cut' | 'black-hole'): void;
  revokeBySql(): Promise<unknown>;
}

export interface Scenario {
  readonly label: string;
  /** Revokes the user. The clock starts when it resolves. */
  play(stage: Stage): Promise<unknown>;
}

/** Ample time for a message on a healthy bus. */
const DELIVERY_MS = 200;
const OUTAGE_MS = 200;
const WAIT_LIMIT_MS = 10_000;

export async function waitFor(what: string, isDone: () => boolean | Promise<boolean>): Promise<void> {
  for (const deadline = performance.now() + WAIT_LIMIT_MS; !(await isDone()); await sleep(2)) {
    if (performance.now() > deadline) throw new Error(`Gave up waiting for ${what}.`);
  }
}

function whileCached(play: Scenario['play']): Scenario['play'] {
  return async (stage) => {
    assert.equal(await stage.reader.can(stage.user), true);
    return play(stage);
  };
}

export const SCENARIOS: readonly Scenario[] = [
  { label: 'Its own API, no fault', play: whileCached(({ writer, user }) => writer.revoke(user)) },
  { label: 'Plain SQL write', play: whileCached((stage) => stage.revokeBySql()) },
  {
    label: 'Load overtaken by a revoke',
    async play({ user, reader, writer, postgres }) {
      postgres.fail('hold-replies', ['work', 'other']);
      const load = reader.load?.() ?? reader.can(user);
      await waitFor('Postgres to answer the load', () => postgres.holdsReply);
      await writer.revoke(user);
      await sleep(DELIVERY_MS);
      postgres.heal();
      // It began before the revoke, so its own answer may be the old one. Later answers may not.
      await load;
    },
  },
  {
    label: 'Black-holed bus',
    play: whileCached(({ failBus, writer, user }) => {
      failBus('black-hole');
      return writer.revoke(user);
    }),
  },
  {
    label: 'Dropped bus',
    play: whileCached(async ({ failBus, writer, user }) => {
      failBus('cut');
      await writer.revoke(user);
      setTimeout(() => failBus('none'), OUTAGE_MS);
    }),
  },
];
