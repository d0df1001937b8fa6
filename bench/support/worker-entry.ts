// The other side of worker.ts.
import './single-copies.ts';
import { enableCompileCache } from 'node:module';
import { inspect } from 'node:util';
import type { Call, Reply } from './worker.ts';

type Methods = Record<string, (...values: unknown[]) => unknown>;

// A run starts dozens of processes, and each would strip the same types again.
enableCompileCache();

let methods: Methods = {
  async start(options) {
    const module = await import(process.argv[2]!);
    methods = await module.default(options);
    return Object.keys(methods);
  },
};

process.on('message', async ({ id, method, values }: Call) => {
  let reply: Reply;
  try {
    reply = { id, result: await methods[method]!(...values) };
  } catch (error) {
    reply = { id, error: inspect(error) };
  }
  if (process.connected) process.send!(reply);
});

// The servers that this process started stop themselves on 'exit', which a signal alone would skip.
for (const event of ['disconnect', 'SIGINT', 'SIGTERM']) process.on(event, () => process.exit());
