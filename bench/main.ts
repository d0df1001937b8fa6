import { availableParallelism, loadavg } from 'node:os';
import { resolve } from 'node:path';
import { parseArgs } from 'node:util';
import { readPairs } from '../examples/tour/pairs-file.ts';
import { CHART_LINK, prettify, writePage } from './report/page.ts';
import { describeSetup } from './report/setup.ts';
import { targetTable, type Verdicts } from './report/targets.ts';
import { type Report, type RunOptions, type Section, type SectionName, SECTIONS } from './sections/index.ts';
import { startWorker } from './support/worker.ts';

const SECTION_LIMIT_MS = 600_000;
const USAGE = `Usage: npm run bench -- [options]

  --only NAME,NAME  Run these sections alone.
  --quick           Shrink every section. It shows that they work; its figures mean little.
  --pairs FILE      A file of "user permission" pairs, such as americas_small.txt.
  --write           Put the results of the sections that ran into docs/performance.md.
  --profile FOLDER  Write a CPU profile of each process there.

Sections:
${Object.entries(SECTIONS)
  .map(([name, { about }]) => `  ${name.padEnd(16)}  ${about}`)
  .join('\n')}`;

async function readArguments() {
  const { values } = parseArgs({
    options: {
      only: { type: 'string' },
      quick: { type: 'boolean', default: false },
      pairs: { type: 'string' },
      write: { type: 'boolean', default: false },
      profile: { type: 'string' },
      help: { type: 'boolean', short: 'h' },
    },
  });
  const names = [...new Set(values.only?.split(',') ?? Object.keys(SECTIONS))] as SectionName[];
  const unknown = names.find((name) => !Object.hasOwn(SECTIONS, name));
  if (unknown !== undefined) throw new Error(`There is no section "${unknown}".`);
  // npm runs a script in the package's folder, wherever it was called from.
  const fromCaller = (path?: string) =>
    path === undefined ? path : resolve(process.env.INIT_CWD ?? '.', path);
  const pairs = fromCaller(values.pairs);
  // A bad file is refused now, and not minutes into the run.
  if (pairs !== undefined) await readPairs(pairs);
  return { ...values, names, pairs, profile: fromCaller(values.profile) };
}

async function runSection(name: SectionName, options: RunOptions): Promise<Report> {
  await using section = await startWorker<{ run: Section }>(
    new URL('./sections/index.ts', import.meta.url),
    name,
    name,
  );
  const limit = setTimeout(() => {
    console.error(`${name} has run for ${SECTION_LIMIT_MS / 60_000} minutes, and is stopped.`);
    void section[Symbol.asyncDispose]();
  }, SECTION_LIMIT_MS);
  return await section.run(options).finally(() => clearTimeout(limit));
}

const { names, quick, pairs, write, profile, help } = await readArguments().catch((error: Error) => {
  console.error(`${error.message}\n\n${USAGE}`);
  process.exit(2);
});
if (help) {
  console.log(USAGE);
  process.exit();
}

const setup = describeSetup(quick);
console.log(`${setup}\n`);
if (loadavg()[0]! > availableParallelism() / 2)
  console.log('The machine is busy, which will distort the figures.\n');

const reports = new Map<string, Report>();
const verdicts: Verdicts = {};
const failed: string[] = [];
for (const name of names) {
  console.log(`## ${name}: ${SECTIONS[name].about}\n`);
  if (name === 'pairs' && pairs === undefined) {
    console.log('Skipped: it needs --pairs FILE.\n');
    continue;
  }
  if (profile !== undefined) process.env.BENCH_PROFILE_FOLDER = resolve(profile, name);
  const startedAt = performance.now();
  try {
    const report = await runSection(name, { quick, pairs });
    reports.set(name, report);
    Object.assign(verdicts, report.verdicts);
    console.log(await prettify(report.markdown.replace(CHART_LINK, '')));
  } catch (error) {
    failed.push(name);
    console.error(`${(error as Error).message}\n`);
  }
  console.log(`(${Math.round((performance.now() - startedAt) / 1000)} s)\n`);
}

if (Object.keys(verdicts).length > 0) console.log(`## Targets\n\n${await prettify(targetTable(verdicts))}`);
if (write && reports.size > 0) {
  const emptied = await writePage(setup, reports);
  console.log('Wrote docs/performance.md.');
  if (emptied.length > 0) console.log(`Emptied, since another setup measured them: ${emptied.join(', ')}.`);
}
if (failed.length > 0) {
  console.error(`Failed: ${failed.join(', ')}.`);
  process.exitCode = 1;
}
