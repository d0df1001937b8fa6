import { fork } from 'node:child_process';
import type { Calls } from './service.ts';

interface Reply {
  id: number;
  value?: unknown;
  error?: string;
}

export type Services = readonly [ServiceProcess, ServiceProcess];

/** The tour's handle on one process that runs service.ts. */
export class ServiceProcess {
  readonly name: string;
  readonly #child = fork(new URL('service.ts', import.meta.url), { serialization: 'advanced' });
  readonly #waiting = new Map<number, (reply: Reply) => void>();
  readonly #ended: Promise<string>;

  constructor(name: string) {
    this.name = name;
    this.#child.on('message', (reply: Reply) => this.#waiting.get(reply.id)!(reply));
    this.#ended = new Promise((resolve) => {
      this.#child.on('exit', (code, signal) => resolve(`it ended with ${signal ?? `code ${code}`}`));
      this.#child.on('error', (error) => resolve(error.message));
    });
  }

  get pid(): number | undefined {
    return this.#child.pid;
  }

  async call<Name extends keyof Calls>(
    name: Name,
    ...args: Parameters<Calls[Name]>
  ): Promise<Awaited<ReturnType<Calls[Name]>>> {
    const id = this.#waiting.size;
    const { value, error } = await new Promise<Reply>((resolve) => {
      this.#waiting.set(id, resolve);
      void this.#ended.then((how) => resolve({ id, error: how }));
      this.#child.send({ id, name, args });
    });
    if (error !== undefined) throw new Error(`Service ${this.name} failed: ${error}`);
    return value as never;
  }

  async stop(): Promise<void> {
    this.#child.kill();
    await this.#ended;
  }
}
