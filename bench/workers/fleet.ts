// Many instances in one process. To Postgres they are the same as many processes: each has its own connections.
import type { Leasehold } from 'leasehold';
import { openService } from '../support/service.ts';
import { sum } from '../support/statistics.ts';

export default async function startFleet({ url }: { url: string }) {
  const instances: Leasehold[] = [];
  return {
    async growTo(size: number): Promise<void> {
      while (instances.length < size) instances.push((await openService(url)).db);
    },
    catchUps: () => sum(instances.map((db) => db.stats().catchUps)),
  };
}
