import { type ChildProcess, fork } from 'node:child_process';
import { until, now } from '../../cache/support/time.ts';
import type { FaultProxy } from '../support/fault-proxy.ts';
import type { Write } from './history/events.ts';
import { GIVE_UP_MS } from './wait.ts';

/** The handle of one process that runs service-main.ts. */
export class ServiceProcess {
  /** All its connections to Postgres go through this. */
  readonly proxy: FaultProxy;
  readonly ready: Promise<unknown>;
  readonly #child: ChildProcess;
  readonly #calls = new Map<number, PromiseWithResolvers<any>>();
  readonly #kill = (): void => void this.#child.kill('SIGKILL');
  #lastId = 0;
  #death: Error | undefined;

  constructor(proxy: FaultProxy, settings: { service: number }, onWrite: (write: Write) => void) {
    this.proxy = proxy;
    this.#child = fork(new URL('service-main.ts', import.meta.url), {
      env: { ...process.env, CHAOS_SERVICE: JSON.stringify(settings) },
    });
    this.#child.on('message', ({ write, id, result }) => {
      if (write) return onWrite(write);
      this.#calls.get(id).resolve(result);
      this.#calls.delete(id);
    });
    this.#child.on('exit', (code, signal) => {
      this.#death = new Error(`Service ${settings.service} ended with ${signal ?? code}.`);
      for (const call of this.#calls.values()) call.reject(this.#death);
    });
    // A stopped process would not notice that its parent has gone.
    process.once('exit', this.#kill);
    this.ready = this.#replyTo(0, 'start');
  }

  async call(command: string, argument?: unknown): Promise<any> {
    if (this.#death) throw this.#death;
    this.#child.send({ id: ++this.#lastId, command, argument });
    return this.#replyTo(this.#lastId, command);
  }

  signal(signal: 'SIGSTOP' | 'SIGCONT'): void {
    this.#child.kill(signal);
  }

  async destroy(): Promise<void> {
    this.#kill();
    process.off('exit', this.#kill);
    await this.proxy.close();
  }

  #replyTo(id: number, command: string): Promise<any> {
    const call = Promise.withResolvers();
    this.#calls.set(id, call);
    return until(now() + 2 * GIVE_UP_MS, call.promise, () => new Error(`A service hung in "${command}".`));
  }
}
