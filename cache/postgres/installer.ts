import { setTimeout as sleep } from 'node:timers/promises';
import { driverCodeOf, hasCode, LeaseholdError, LOCK_TIMEOUT, messageOf } from '../errors.ts';
import type { Reporter } from '../reporter.ts';
import { ignore } from '../support/deferred.ts';
import { backoffMs } from '../support/time.ts';
import type { ConnectionSettings } from './connections.ts';
import { install, type InstallMode } from './install.ts';
import type { Requirement } from './requirement.ts';
import type { TableRequest } from './table-request.ts';

interface InstallerOptions {
  readonly connection: ConnectionSettings & { readonly closing: AbortSignal };
  readonly mode: InstallMode;
  readonly timeoutMs: number;
  readonly reporter: Pick<Reporter, 'warn'>;
  /** Throws if no install may begin. */
  readonly assertUsable: () => void;
}

const FIRST_RETRY_MS = 1000;
/** Each try holds up writers for a moment, so a transaction that stays open for hours must cause few. */
const LONGEST_RETRY_MS = 300_000;
const DEADLOCK = '40P01';
const LOST_TO_A_LOCK = [LOCK_TIMEOUT, DEADLOCK];

function causeOf(error: unknown): unknown {
  return (error instanceof LeaseholdError && error.cause) || error;
}

function mayPass(error: unknown): boolean {
  return hasCode(error, 'UNAVAILABLE') || LOST_TO_A_LOCK.includes(driverCodeOf(causeOf(error)));
}

/** What has gone missing since the start is being uninstalled or restored, and is not ours to create. */
function upgradeOnly(requirement: Requirement): Requirement {
  return {
    async inspect(query) {
      const gap = await requirement.inspect(query);
      return gap?.canWait ? gap : undefined;
    },
  };
}

/** Runs the installs of one process, and goes on trying an upgrade that a lock or an outage has put off. */
export class Installer {
  readonly #options: InstallerOptions;
  #lastInstall: Promise<unknown> = Promise.resolve();
  readonly #retries: Promise<void>[] = [];

  constructor(options: InstallerOptions) {
    this.#options = options;
  }

  async install(requirements: readonly Requirement[], tables: readonly TableRequest[]): Promise<void> {
    await this.#inTurn(requirements, tables, (error, requirement) => {
      this.#warn(error);
      if (mayPass(error)) this.#retries.push(this.#retry(requirement));
    });
  }

  /** Resolves once no install is under way or due. Closing the connections brings that about. */
  async finished(): Promise<void> {
    await this.#lastInstall;
    await Promise.all(this.#retries);
  }

  /** One at a time, as each install opens connections of its own. */
  #inTurn(
    requirements: readonly Requirement[],
    tables: readonly TableRequest[],
    onPostponed?: (error: LeaseholdError, requirement: Requirement) => void,
  ): Promise<unknown> {
    const { connection, mode, timeoutMs, assertUsable } = this.#options;
    const installing = this.#lastInstall.then(() => {
      assertUsable();
      return install(connection, requirements, tables, { mode, timeoutMs, onPostponed });
    });
    this.#lastInstall = installing.catch(ignore);
    return installing;
  }

  async #retry(requirement: Requirement): Promise<void> {
    const signal = this.#options.connection.closing;
    for (let attempt = 0; ; attempt++) {
      try {
        await sleep(backoffMs(attempt, FIRST_RETRY_MS, LONGEST_RETRY_MS), undefined, { signal });
        await this.#inTurn([upgradeOnly(requirement)], []);
        return;
      } catch (error) {
        if (signal.aborted) return;
        this.#warn(error);
        if (!mayPass(error)) return;
      }
    }
  }

  #warn(error: unknown): void {
    const reason = mayPass(error)
      ? `A long transaction or an outage held up its upgrade (${messageOf(causeOf(error))}), which is tried again in the background.`
      : messageOf(error);
    this.#options.reporter.warn('SCHEMA_OUTDATED', `Running on the schema as it is. ${reason}`);
  }
}
