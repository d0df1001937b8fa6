import { fork } from 'node:child_process';
import { once } from 'node:events';

/** The methods of the object that a worker module's default export returns. */
export type Remote<Api> = AsyncDisposable & {
  [Name in keyof Api]: Api[Name] extends (...values: infer Values) => infer Result
    ? (...values: Values) => Promise<Awaited<Result>>
    : never;
};

export interface Call {
  id: number;
  method: string;
  values: unknown[];
}

export interface Reply {
  id: number;
  result?: unknown;
  error?: string;
}

const ENTRY = new URL('./worker-entry.ts', import.meta.url);
const EXIT_WITHIN_MS = 30_000;

/** Runs `module`'s default export in a process of its own. `label` names it in errors and profiles. */
export async function startWorker<Api>(module: URL, label: string, options: unknown): Promise<Remote<Api>> {
  const folder = process.env.BENCH_PROFILE_FOLDER;
  const profileName = `${label.replace(/\W+/g, '-')}.cpuprofile`;
  const child = fork(ENTRY, [module.href], {
    serialization: 'advanced',
    execArgv: [
      '--expose-gc',
      `--import=${new URL('../../scripts/use-source.ts', import.meta.url).href}`,
      ...(folder ? ['--cpu-prof', `--cpu-prof-dir=${folder}`, `--cpu-prof-name=${profileName}`] : []),
    ],
  });
  const waiting = new Map<number, (reply: Reply) => void>();
  const exited = once(child, 'exit').then(([code, signal]) => {
    for (const [id, settle] of waiting) settle({ id, error: `its process ended (${signal ?? code})` });
  });
  child.on('message', (reply: Reply) => waiting.get(reply.id)!(reply));

  let calls = 0;
  const call = (method: string, values: unknown[]) =>
    new Promise((resolve, reject) => {
      const id = calls++;
      const settle = ({ result, error }: Reply) => {
        waiting.delete(id);
        if (error === undefined) resolve(result);
        else reject(new Error(`${label}: ${error}`));
      };
      waiting.set(id, settle);
      child.send(
        { id, method, values } satisfies Call,
        (error) => error && settle({ id, error: error.message }),
      );
    });
  const stop = async () => {
    if (child.connected) child.disconnect();
    const timer = setTimeout(() => child.kill('SIGKILL'), EXIT_WITHIN_MS);
    await exited;
    clearTimeout(timer);
  };

  try {
    const methods = (await call('start', [options])) as string[];
    const remote = methods.map((method) => [method, (...values: unknown[]) => call(method, values)]);
    return { ...Object.fromEntries(remote), [Symbol.asyncDispose]: stop };
  } catch (error) {
    await stop();
    throw error;
  }
}
