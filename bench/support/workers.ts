import { type Remote, startWorker } from './worker.ts';

interface Workers {
  'blog-reader': typeof import('../workers/blog-reader.ts').default;
  changer: typeof import('../workers/changer.ts').default;
  committer: typeof import('../workers/committer.ts').default;
  filler: typeof import('../workers/filler.ts').default;
  fleet: typeof import('../workers/fleet.ts').default;
  'paced-writers': typeof import('../workers/paced-writers.ts').default;
  'revoke-watcher': typeof import('../workers/revoke-watcher.ts').default;
  'role-holders': typeof import('../workers/role-holders.ts').default;
  scales: typeof import('../workers/scales.ts').default;
  'web-server': typeof import('../workers/web-server.ts').default;
  'wide-checker': typeof import('../workers/wide-checker.ts').default;
}

/** Starts a module of bench/workers/, with the types of its options and methods. */
export function start<Name extends keyof Workers>(
  name: Name,
  options: Parameters<Workers[Name]>[0],
  label: string = name,
): Promise<Remote<Awaited<ReturnType<Workers[Name]>>>> {
  return startWorker(new URL(`../workers/${name}.ts`, import.meta.url), label, options);
}
