import assert from 'node:assert/strict';
import autocannon from 'autocannon';
import { percent, spread, table } from '../report/format.ts';
import { startPostgres } from '../support/database.ts';
import { interleave, median } from '../support/statistics.ts';
import { start } from '../support/workers.ts';
import type { Framework, PageName } from '../workers/web-server.ts';
import { allows, buildPolicy, type Policy, standardWorkload } from '../workloads/policy.ts';
import { sample, seededRandom } from '../workloads/random.ts';
import type { Section } from './index.ts';

const CHECKS = 20;
const CONNECTIONS = 32;
const VERIFIED_USERS = 20;
const FRAMEWORKS: Framework[] = ['Express', 'Fastify'];
const PAGES: [PageName, string][] = [
  ['none', 'no checks'],
  ['can', `${CHECKS} of \`await can()\``],
  ['for', `\`await for()\`, then ${CHECKS} checks`],
];

async function verify(origin: string, policy: Policy, names: readonly string[]): Promise<void> {
  for (const user of policy.users.slice(0, VERIFIED_USERS)) {
    for (const [page] of PAGES) {
      const html = await (await fetch(`${origin}/${page}?user=${user}`)).text();
      assert.deepEqual(
        [...html.matchAll(/class="(open|shut)"/g)].map(([, state]) => state === 'open'),
        names.map((name) => page !== 'none' && allows(policy, user, name)),
      );
    }
  }
}

export const http: Section = async ({ quick }) => {
  const workload = standardWorkload(quick);
  const policy = await buildPolicy(workload);
  const names = sample(policy.permissions, CHECKS, seededRandom(6));
  await using postgres = await startPostgres();
  await using database = await postgres.databaseWith(policy);

  const rows: string[][] = [];
  const shares: number[] = [];
  for (const framework of FRAMEWORKS) {
    await using server = await start(
      'web-server',
      { url: database.url, framework, users: workload.users, names },
      framework,
    );
    const origin = await server.origin();
    await verify(origin, policy, names);
    const measure = async ([page]: [PageName, string]) => {
      const before = await server.usage();
      const {
        errors,
        non2xx,
        start: startedAt,
        finish,
      } = await autocannon({
        url: `${origin}/${page}`,
        connections: CONNECTIONS,
        duration: quick ? 0.2 : 0.8,
        sampleInt: 100,
      });
      const after = await server.usage();
      assert.deepEqual({ errors, non2xx, loads: after.loads }, { errors: 0, non2xx: 0, loads: before.loads });
      const requests = after.requests - before.requests;
      return {
        rate: (1000 * requests) / (finish.getTime() - startedAt.getTime()),
        cpu: (after.cpuMicroseconds - before.cpuMicroseconds) / requests,
      };
    };
    // Untimed, while the compiler works on the framework.
    await interleave(PAGES, 2, measure);
    const results = (await interleave(PAGES, quick ? 1 : 7, measure)).map((rounds) => ({
      rates: rounds.map(({ rate }) => rate),
      cpu: rounds.map(({ cpu }) => cpu),
    }));
    const none = results[0]!;
    results.forEach(({ rates, cpu }, at) => {
      const [page, label] = PAGES[at]!;
      // If the load generator is the bottleneck, the rates are all alike. CPU time still tells the pages apart.
      const share = Math.min(median(rates) / median(none.rates), median(none.cpu) / median(cpu));
      if (page === 'can') shares.push(share);
      rows.push([
        `${framework}, ${label}`,
        spread(rates),
        spread(cpu),
        page === 'none' ? '' : percent(share),
      ]);
    });
  }
  return {
    markdown: table(['Page', 'Requests a second', 'Server CPU per request, µs', 'Share'], rows),
    verdicts: {
      http: {
        measured: shares.map((share, at) => `${percent(share)} on ${FRAMEWORKS[at]}`).join(', '),
        met: shares.every((share) => share >= 0.9),
      },
    },
  };
};
