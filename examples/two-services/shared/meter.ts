import { subscribe } from 'node:diagnostics_channel';
import { type Connection, Pulse } from './model.ts';

const KEPT_LAGS = 40;

/** Returns a function that reads this process's figures. */
export function startMeter({ orm, db }: Connection, name: string, framework: string) {
  const lagsMs: number[] = [];

  async function timePulse(heardAtMs: number) {
    const { writtenAtMs } = await orm.em.fork().findOneOrFail(Pulse, 1);
    // A negative lag means that the next pulse was read, and not the one that was heard.
    if (writtenAtMs <= heardAtMs) lagsMs.push(heardAtMs - writtenAtMs);
    if (lagsMs.length > KEPT_LAGS) lagsMs.shift();
  }

  subscribe('leasehold:catch-up', (event) => {
    if (!(event as { tables: string[] }).tables.includes('public.pulse')) return;
    // A sample that cannot be read is left out.
    timePulse(Date.now()).catch(() => {});
  });

  return () => {
    const { hits, misses, bypasses, leaseAgeMs } = db.stats();
    const reads = hits + misses + (bypasses.unproven ?? 0);
    return { name, framework, pid: process.pid, hits, reads, leaseAgeMs, lagsMs };
  };
}
