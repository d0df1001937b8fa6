import { readFile, writeFile } from 'node:fs/promises';
import { fileURLToPath } from 'node:url';
import { format, resolveConfig } from 'prettier';
import type { Report } from '../sections/index.ts';
import { targetTable } from './targets.ts';

const PAGE = fileURLToPath(new URL('../../docs/performance.md', import.meta.url));
const CHART = new URL('../../docs/performance.svg', import.meta.url);
const BLOCK = /<!-- bench:([\w-]+) -->\n([^]*?)<!-- \/bench:\1 -->/g;

export async function prettify(markdown: string): Promise<string> {
  return format(markdown, { ...(await resolveConfig(PAGE)), filepath: PAGE });
}

/** Rewrites the blocks of `reports`. Returns the names of those that it emptied, as they came from another setup. */
export async function writePage(setup: string, reports: ReadonlyMap<string, Report>): Promise<string[]> {
  const page = await readFile(PAGE, 'utf8');
  const earlier = new Map([...page.matchAll(BLOCK)].map(([, name, content]) => [name!, content!.trim()]));
  const isSameSetup = earlier.get('setup') === (await prettify(setup)).trim();
  const verdicts = Object.assign({}, ...[...reports.values()].map((report) => report.verdicts));
  const blocks = new Map([
    ['setup', setup],
    ['targets', targetTable(verdicts, isSameSetup ? earlier.get('targets') : '')],
    ...[...reports].map(([name, { markdown }]) => [name, markdown] as const),
  ]);
  const missing = [...blocks.keys()].find((name) => !earlier.has(name));
  if (missing)
    throw new Error(`docs/performance.md lacks <!-- bench:${missing} --> and <!-- /bench:${missing} -->.`);

  const emptied: string[] = [];
  const rewritten = page.replace(BLOCK, (whole, name: string) => {
    const placeholder = `Run \`npm run bench -- --only ${name} --write\` to fill this in.`;
    if (!blocks.has(name)) {
      if (isSameSetup || earlier.get(name) === placeholder) return whole;
      emptied.push(name);
    }
    return `<!-- bench:${name} -->\n\n${blocks.get(name) ?? placeholder}\n\n<!-- /bench:${name} -->`;
  });
  await writeFile(PAGE, await prettify(rewritten));
  for (const { chart } of reports.values()) if (chart) await writeFile(CHART, chart);
  return emptied;
}

export const CHART_LINK = '![Time per warm check, for Leasehold and each peer](performance.svg)';
