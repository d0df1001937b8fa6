// Compiles every ```ts block of the manual against the source, and the examples with them.
// Each block is a module of its own, unless the line `<!-- continues -->` before it joins it to the last.
import { spawnSync } from 'node:child_process';
import { mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { sourceEntries } from './source-entries.ts';

const BLOCK = /(?<continues><!-- continues -->\s+)?^```ts\n(?<code>.*?)^```$/gms;

const asked = process.argv.slice(2);
const pages =
  asked.length > 0
    ? asked
    : ['README.md', 'CONTRIBUTING.md', ...readdirSync('docs').map((name) => `docs/${name}`)];
const scratch = mkdtempSync('.doc-check-');
let blocks = 0;
try {
  for (const page of pages.filter((name) => name.endsWith('.md'))) {
    const text = readFileSync(page, 'utf8');
    let file = '';
    for (const match of text.matchAll(BLOCK)) {
      const { continues, code } = match.groups!;
      const line = text.slice(0, match.index).split('\n').length;
      if (!continues) file = join(scratch, `${page.replaceAll('/', '-')}-line-${line}.ts`);
      writeFileSync(file, `${code}export {};\n`, { flag: 'a' });
      blocks++;
    }
  }
  const paths = Object.fromEntries([...sourceEntries].map(([name, url]) => [name, [fileURLToPath(url)]]));
  const compilerOptions = {
    noEmit: true,
    declaration: false,
    noUnusedLocals: false,
    noUnusedParameters: false,
    erasableSyntaxOnly: false,
    experimentalDecorators: true,
    rootDir: resolve('.'),
    paths,
  };
  const others =
    asked.length > 0 ? asked.filter((name) => !name.endsWith('.md')) : ['examples', 'test/types'];
  const include = ['*.ts', ...['scripts/doc-globals.ts', ...others].map((name) => resolve(name))];
  writeFileSync(
    join(scratch, 'tsconfig.json'),
    JSON.stringify({ extends: '../tsconfig.json', compilerOptions, include }),
  );
  process.exitCode = spawnSync('tsc', ['-p', scratch], { stdio: 'inherit' }).status ?? 1;
  console.log(`${blocks} code blocks ${process.exitCode === 0 ? 'compile' : 'checked, with errors'}.`);
} finally {
  rmSync(scratch, { recursive: true });
}
