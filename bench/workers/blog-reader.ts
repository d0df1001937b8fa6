import assert from 'node:assert/strict';
import { once } from 'node:events';
import type { AddressInfo } from 'node:net';
import { setImmediate as nextTurn } from 'node:timers/promises';
import pg from 'pg';
import { type BlogReaderName, openBlogReader } from '../contenders/blog-readers.ts';
import { pinToFirstCore } from '../support/concurrency.ts';
import {
  Article,
  ARTICLES,
  PAGE_READS,
  randomRead,
  randomWriteSql,
  type ReadName,
  READS,
  STEPS_PER_WRITE,
} from '../workloads/blog.ts';
import { seededRandom } from '../workloads/random.ts';

const CALLS_PER_TURN = 16;

/** Every statement of this process, with Leasehold's own counted apart. */
function countStatements() {
  const counts = { all: 0, application: 0 };
  const { query } = pg.Client.prototype;
  pg.Client.prototype.query = function (this: pg.Client & { connectionParameters: any }, ...args: unknown[]) {
    counts.all++;
    if (!this.connectionParameters.application_name?.startsWith('leasehold')) counts.application++;
    return Reflect.apply(query, this, args);
  } as never;
  return counts;
}

export default async function startBlogReader({ url, reader }: { url: string; reader: BlogReaderName }) {
  const statements = countStatements();
  const { orm, db, read } = await openBlogReader(reader, url);
  const ask = (name: ReadName, n: number) => read(READS[name].call(n), `${name}:${n}`);
  const below = seededRandom(7);
  let [articles, requests] = [0, 0];

  async function time(durationMs: number, call: () => Promise<unknown>) {
    const [startedAt, before] = [performance.now(), statements.application];
    let calls = 0;
    do {
      for (let left = CALLS_PER_TURN; left > 0; left--, calls++) await call();
      await nextTurn();
    } while (performance.now() - startedAt < durationMs);
    return {
      us: (1000 * (performance.now() - startedAt)) / calls,
      sent: (statements.application - before) / calls,
    };
  }

  async function answersTo(name: ReadName): Promise<string[]> {
    const answers = [];
    for (let n = 1; n <= READS[name].count; n++) answers.push(JSON.stringify(await ask(name, n)));
    return answers;
  }

  return {
    pin: pinToFirstCore,
    answersTo,
    timeHits: (name: ReadName, durationMs: number) =>
      time(durationMs, () => ask(name, 1 + below(READS[name].count))),
    timeMisses: (durationMs: number) =>
      time(durationMs, async () => {
        const where = 1 + (articles++ % ARTICLES);
        assert.ok(await read({ entity: Article, method: 'findOne', where, options: {} }, ''));
      }),

    /** Compares every read with an uncached one, which also tells whether its result has changed. */
    async mix(steps: number) {
      const oracle = await openBlogReader('uncached', url);
      const last = new Map<ReadName, string[]>();
      for (const name of PAGE_READS) last.set(name, await answersTo(name));
      const counts = { reads: 0, changed: 0, reloaded: 0 };
      for (let step = 1; step <= steps; step++) {
        if (step % STEPS_PER_WRITE === 0) {
          await oracle.orm.em.fork().execute(randomWriteSql(below));
          await db!.sync();
          continue;
        }
        const [name, n] = randomRead(below);
        const before = statements.application;
        const answer = JSON.stringify(await ask(name, n));
        if (statements.application > before) counts.reloaded++;
        assert.equal(answer, JSON.stringify(await oracle.read(READS[name].call(n), '')));
        if (answer !== last.get(name)![n - 1]) counts.changed++;
        last.get(name)![n - 1] = answer;
        counts.reads++;
      }
      await oracle.orm.close();
      return counts;
    },

    async serve() {
      const app = (await import('express')).default().get('/', async (_request, response) => {
        const isWrite = ++requests % STEPS_PER_WRITE === 0;
        response.json(
          await (isWrite ? orm.em.fork().execute(randomWriteSql(below)) : ask(...randomRead(below))),
        );
      });
      const server = app.listen(0, '127.0.0.1');
      await once(server, 'listening');
      return `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
    },
    usage: () => ({ requests, statements: statements.all }),
  };
}
