import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import pg from 'pg';
import type { PostgresServer } from '../../scripts/postgres-server.ts';
import { FaultProxy } from '../support/fault-proxy.ts';
import { RedisServer } from '../support/redis-server.ts';
import { checkHistory } from './history/check-history.ts';
import { clock, type Write } from './history/events.ts';
import { readsIn } from './history/read-log.ts';
import { createPrimary, directly } from './primary.ts';
import { Random } from './random.ts';
import type { Safeguard } from './safeguards.ts';
import { ServiceProcess } from './service-process.ts';
import { LIMITS } from './settings.ts';
import { sumOf, totalOf } from './tally.ts';
import { waitFor } from './wait.ts';
import { createRegisters, FIRST_VERSION, ownedBy, REGISTERS, type Sql } from './workload/registers.ts';
import { sqlStyles } from './workload/write-styles.ts';
import { Writer } from './workload/writer.ts';

/** Fewer than the keys that are read, so that one service keeps going back to Redis. */
const SMALL_MEMORY_ENTRIES = 220;
/** Between faults. Counted in reads, as a slow machine needs longer to fill the caches that the next fault should meet. */
const CALM_READS = 8000;

export type Outcome = Awaited<ReturnType<Cluster['end']>>;

/** Postgres, Redis, the services and a plain SQL writer, all on loopback, with the history of their writes. */
export class Cluster {
  primary: PostgresServer;
  redis: RedisServer;
  sqlProxy: FaultProxy;
  readonly services: ServiceProcess[] = [];
  readonly writes: Write[] = [];
  /** Acknowledged commits that failovers undid. */
  lostCommits = 0;
  ticketVersion = FIRST_VERSION;
  readonly #folder = mkdtempSync(join(tmpdir(), 'leasehold-chaos-'));
  #sqlPool: pg.Pool;
  #sqlWriter: Writer;

  async start(serviceCount: number, seed: number): Promise<void> {
    process.once('exit', () => rmSync(this.#folder, { recursive: true, force: true }));
    [this.primary, this.redis] = await Promise.all([createPrimary(), RedisServer.create()]);
    const url = this.primary.url();
    const writers = serviceCount + 1;
    const onWrite = (write: Write): void => void this.writes.push(write);
    await directly(this.primary, createRegisters);
    this.recordState(
      'set-up',
      REGISTERS.map(() => FIRST_VERSION),
    );

    this.sqlProxy = await FaultProxy.start(url);
    this.#sqlPool = new pg.Pool({ connectionString: this.sqlProxy.through(url) });
    this.#sqlPool.on('error', () => {}).on('connect', (client) => client.on('error', () => {}));
    const registers = ownedBy(serviceCount, writers);
    this.#sqlWriter = new Writer({ registers, random: new Random(seed + writers), onWrite });

    for (let service = 0; service < serviceCount; service++) {
      const proxy = await FaultProxy.start(url);
      const cacheOptions = {
        redis: this.redis.url,
        redisSecret: 'shared by the services',
        maxEntries: service === 0 ? SMALL_MEMORY_ENTRIES : undefined,
      };
      const settings = {
        service,
        writers,
        seed: seed + service + 1,
        postgresUrl: proxy.through(url),
        cacheOptions,
      };
      this.services.push(new ServiceProcess(proxy, settings, onWrite));
    }
    await Promise.all(this.services.map(({ ready }) => ready));
  }

  get proxies(): FaultProxy[] {
    return [...this.services.map(({ proxy }) => proxy), this.sqlProxy];
  }

  readonly sql: Sql = (text, values) => directly(this.primary, (sql) => sql(text, values));

  /** Notes that the registers take these values at this instant, whatever was written before. */
  recordState(style: string, values: readonly number[]): void {
    const at = clock();
    for (const [register, value] of values.entries()) {
      this.writes.push({ register, value, style, outcome: 'committed', sentAt: at, endedAt: at });
    }
  }

  /** Starts the workload with empty caches, so that an earlier run cannot be the cause of what this one finds. */
  async begin(without?: Safeguard): Promise<void> {
    await this.redis.command('flushall');
    await Promise.all(
      this.services.map((service, n) => service.call('begin', { logFile: this.#logFile(n), without })),
    );
    this.#sqlWriter.start(sqlStyles(this.#sqlPool));
  }

  /** Stops the workload, and checks its reads. */
  async end() {
    const [reports] = await Promise.all([this.callAll('end'), this.#sqlWriter.stop()]);
    const services = reports.map(({ ticks }, n) => ({ ticks, reads: readsIn(this.#logFile(n)) }));
    return {
      verdict: checkHistory({ writes: this.writes, services }, LIMITS),
      stats: reports.flatMap(({ stats }) => stats),
      rejections: sumOf(reports.map(({ rejections }) => rejections)),
      warnings: sumOf(reports.map(({ warnings }) => warnings)),
    };
  }

  async answeredReads(): Promise<number> {
    const reports = await this.callAll('progress');
    return reports.reduce((total, { reads, rejections }) => total + reads - totalOf(rejections), 0);
  }

  /** Every service must get back to full health by itself. */
  async recover(): Promise<void> {
    // A process that has died fails this at once.
    await this.callAll('progress');
    await Promise.all(
      this.services.map((service) =>
        waitFor('a service to recover', async () => {
          const { problems } = await service.call('health');
          if (problems.length > 0) throw new Error(problems.join(' '));
          return true;
        }),
      ),
    );
    const enough = (await this.answeredReads()) + CALM_READS;
    await waitFor('reads to be answered', async () => (await this.answeredReads()) >= enough);
  }

  async destroy(): Promise<void> {
    await Promise.all([...this.services.map((service) => service.destroy()), this.#sqlPool.end()]);
    await Promise.all([this.sqlProxy.close(), this.primary.destroy(), this.redis.destroy()]);
  }

  callAll(command: string): Promise<any[]> {
    return Promise.all(this.services.map((service) => service.call(command)));
  }

  #logFile(service: number): string {
    return join(this.#folder, `reads-${service}`);
  }
}
