import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import pg from 'pg';
import type { PostgresServer } from '../../scripts/postgres-server.ts';
import { FaultProxy } from '../support/fault-proxy.ts';
import { RedisServer } from '../support/redis-server.ts';
import { Dumper } from './dumps/dumper.ts';
import { checkBackends } from './history/check-backends.ts';
import { checkHistory } from './history/check-history.ts';
import { clock, type Write } from './history/events.ts';
import { readsIn } from './history/read-log.ts';
import type { Version } from './library.ts';
import { createPrimary, directly, SERVICE_ROLE } from './primary.ts';
import { Random } from './random.ts';
import type { Safeguard } from './safeguards.ts';
import { Sampler } from './sampler.ts';
import { ServiceProcess } from './service-process.ts';
import { BACKEND_LIMITS, LIMITS } from './settings.ts';
import { sumOf, totalOf } from './tally.ts';
import { waitFor } from './wait.ts';
import {
  createRegisters,
  FIRST_VERSION,
  ownedBy,
  REGISTERS,
  type Sql,
  type State,
} from './workload/registers.ts';
import { sqlStyles } from './workload/write-styles.ts';
import { Writer } from './workload/writer.ts';
import { asOwed } from './workload/relays.ts';

/** Fewer than the keys that are read, so that one service keeps going back to Redis. */
const SMALL_MEMORY_ENTRIES = 220;
/** Between faults. Counted in reads, as a slow machine needs longer to fill the caches that the next fault should meet. */
const CALM_READS = 8000;

export type Outcome = Awaited<ReturnType<Cluster['end']>>;

interface Plan {
  services: number;
  seed: number;
  size: 'short' | 'full';
  /** The services begin on the first release. */
  upgrades: boolean;
  restores: boolean;
}

/** Postgres, Redis, the services and a plain SQL writer, all on loopback, with the history of their writes. */
export class Cluster {
  primary: PostgresServer;
  redis: RedisServer;
  sqlProxy: FaultProxy;
  dumper: Dumper | undefined;
  readonly plan: Plan;
  readonly services: ServiceProcess[] = [];
  readonly writes: Write[] = [];
  /** Acknowledged commits that failovers undid. */
  lostCommits = 0;
  /** While a service may not know yet that a table has lost its triggers. */
  readonly unnoticedDrops: { from: number; to: number }[] = [];
  /** What went wrong outside the history. The run goes on, to find what else does. */
  readonly failures: string[] = [];
  ticketVersion = FIRST_VERSION;
  readonly #folder = mkdtempSync(join(tmpdir(), 'leasehold-chaos-'));
  #sqlPool: pg.Pool;
  #sqlWriter: Writer;
  #sampler: Sampler;
  #processCount = 0;
  /** Of the processes that have stopped their workload since `begin`. */
  #reports = [];
  readonly #onWrite = (write: Write): void => void this.writes.push(write);

  constructor(plan: Plan) {
    this.plan = plan;
  }

  async start(): Promise<void> {
    const { services: serviceCount, seed, upgrades, restores } = this.plan;
    const versions: Version[] = upgrades ? ['release', 'current'] : ['current'];
    process.once('exit', () => rmSync(this.#folder, { recursive: true, force: true }));
    [this.primary, this.redis] = await Promise.all([createPrimary(), RedisServer.create()]);
    const url = this.primary.url();
    const writers = serviceCount + 1;
    await directly(this.primary, (sql) => createRegisters(sql, versions[0]));
    this.recordState(
      'set-up',
      REGISTERS.map(() => ({ value: FIRST_VERSION })),
    );

    this.sqlProxy = await FaultProxy.start(url);
    this.#sqlPool = new pg.Pool({ connectionString: this.sqlProxy.through(url) });
    this.#sqlPool.on('error', () => {}).on('connect', (client) => client.on('error', () => {}));
    const registers = ownedBy(serviceCount, writers);
    this.#sqlWriter = new Writer({ registers, random: new Random(seed + writers), onWrite: this.#onWrite });

    for (let service = 0; service < serviceCount; service++) {
      await this.sql(
        `create role ${SERVICE_ROLE}${service} superuser login password '${this.primary.password}'`,
      );
      this.services.push(await this.#launch(service, versions[0]));
    }
    if (restores) this.dumper = new Dumper(join(this.#folder, 'dump'));
    await Promise.all(this.services.map(({ ready }) => ready));
  }

  /** Launches a process, which connects to nothing yet. Returns what puts it in the place of the service. */
  async prepareSuccessor(service: number, version: Version): Promise<() => Promise<void>> {
    const successor = await this.#launch(service, version);
    return async () => {
      await successor.ready;
      await this.#endService(service);
      await this.services[service].destroy();
      this.services[service] = successor;
      await this.#beginService(service);
    };
  }

  get proxies(): FaultProxy[] {
    return [...this.services.map(({ proxy }) => proxy), this.sqlProxy];
  }

  readonly sql: Sql = (text, values) => directly(this.primary, (sql) => sql(text, values));

  /** Notes that the registers have taken these values since `sentAt`, or do now, whatever was written before. */
  recordState(style: string, state: State, sentAt?: number): void {
    const endedAt = clock();
    for (const [register, held] of state.entries()) {
      this.writes.push({
        register,
        ...held,
        style,
        outcome: 'committed',
        sentAt: sentAt ?? endedAt,
        endedAt,
      });
    }
  }

  async withoutWriters(work: () => Promise<unknown>): Promise<void> {
    await Promise.all([this.callAll('stopWriting'), this.#sqlWriter.stop()]);
    await work();
    await this.callAll('resumeWriting');
    this.#sqlWriter.start(sqlStyles(this.#sqlPool));
  }

  /** Starts the workload with empty caches, so that an earlier run cannot be the cause of what this one finds. */
  async begin(without?: Safeguard): Promise<void> {
    await this.redis.command('flushall');
    this.#reports = [];
    this.#sampler = new Sampler(() => this.primary);
    await Promise.all(this.services.map((_, service) => this.#beginService(service, without)));
    this.#sqlWriter.start(sqlStyles(this.#sqlPool));
  }

  /** Stops the workload, and checks its reads. */
  async end() {
    await Promise.all([...this.services.map((_, n) => this.#endService(n)), this.#sqlWriter.stop()]);
    await this.#sampler.stop();
    const { samples } = this.#sampler;
    const reports = this.#reports;
    const services = reports.map(({ service, ticks, busySpells, logFile }) => ({
      service,
      ticks,
      busySpells,
      reads: readsIn(logFile),
    }));
    return {
      verdict: checkHistory({ writes: asOwed(this.writes, this.unnoticedDrops), services, samples }, LIMITS),
      backends: checkBackends(samples, BACKEND_LIMITS),
      sampledAt: samples.map(({ sentAt }) => sentAt),
      stats: reports.flatMap(({ stats }) => stats),
      rejections: sumOf(reports.map(({ rejections }) => rejections)),
      loads: sumOf(reports.map(({ loads }) => loads)),
      warnings: sumOf(reports.map(({ warnings }) => warnings)),
    };
  }

  async answeredReads(): Promise<number> {
    const reports = [...(await this.callAll('progress')), ...this.#reports];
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

  async #launch(service: number, version: Version): Promise<ServiceProcess> {
    const url = Object.assign(new URL(this.primary.url()), { username: SERVICE_ROLE + service }).href;
    const proxy = await FaultProxy.start(url);
    const settings = {
      service,
      version,
      writers: this.plan.services + 1,
      seed: this.plan.seed + ++this.#processCount,
      postgresUrl: proxy.through(url),
      logFile: join(this.#folder, `reads-${this.#processCount}`),
      cacheOptions: {
        redis: this.redis.url,
        redisSecret: 'shared by the services',
        maxEntries: service === 0 ? SMALL_MEMORY_ENTRIES : undefined,
      },
    };
    return new ServiceProcess(proxy, settings, this.#onWrite);
  }

  #beginService(service: number, without?: Safeguard): Promise<void> {
    const own = this.writes.filter((write) => write.service === service);
    const lastValues = Object.fromEntries(own.map(({ register, value }) => [register, value]));
    return this.services[service].call('begin', { without, lastValues });
  }

  async #endService(service: number): Promise<void> {
    this.#reports.push({ service, ...(await this.services[service].call('end')) });
  }
}
