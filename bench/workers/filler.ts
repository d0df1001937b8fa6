import assert from 'node:assert/strict';
import { LRUCache } from 'lru-cache';
import { CALLERS, forEachIndex } from '../support/concurrency.ts';
import { openService } from '../support/service.ts';
import { loadPermissions, SQL_CLIENTS, type SqlClientKind } from '../support/sql-clients.ts';
import { buildChecks } from '../workloads/checks.ts';
import type { Workload } from '../workloads/policy.ts';

export type FillerKind = 'leasehold' | SqlClientKind;

export default async function startFiller({
  url,
  workload,
  kind,
}: {
  url: string;
  workload: Workload;
  kind: FillerKind;
}) {
  const { userCount, users, permissions: names, answers } = await buildChecks(workload);

  async function timeFill(can: (user: string, permission: string) => Promise<boolean>): Promise<number> {
    const given: boolean[] = [];
    gc!();
    const startedAt = performance.now();
    await forEachIndex(userCount, CALLERS, async (at) => (given[at] = await can(users[at]!, names[at]!)));
    const ms = performance.now() - startedAt;
    assert.deepEqual(given, answers.slice(0, userCount));
    return ms;
  }

  if (kind === 'leasehold') {
    return {
      async fill(): Promise<number> {
        await using service = await openService(url);
        const ms = await timeFill(service.permissions.can);
        assert.equal(service.db.stats().entries, userCount);
        return ms;
      },
    };
  }
  const client = await SQL_CLIENTS[kind].open(url);
  return {
    fill(): Promise<number> {
      const cache = new LRUCache<string, Set<string>>({ max: userCount });
      return timeFill(async (user, permission) => {
        const held = cache.get(user) ?? (await loadPermissions(client, user));
        cache.set(user, held);
        return held.has(permission);
      });
    },
  };
}
