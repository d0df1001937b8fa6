// Writes api-report.md: every export, the declaration of all that it reaches, and the command's help.
// With --check it writes nothing, and fails if the file is out of date.
import { execFileSync, spawnSync } from 'node:child_process';
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { join, relative } from 'node:path';
import { fileURLToPath } from 'node:url';
import { parseArgs } from 'node:util';
import { format, resolveConfig } from 'prettier';
import { type Node, SyntaxKind } from 'typescript/ast';
import { API, type Project, type Symbol as TsSymbol, SymbolFlags } from 'typescript/sync';
import { type CommandName, helpText, USAGES } from '../src/cli/usage.ts';
import { sourceEntries } from './source-entries.ts';

const root = fileURLToPath(new URL('../', import.meta.url));
const REPORT = join(root, 'api-report.md');

/** Follows names through the emitted declarations, which already lack what is marked `@internal`. */
class Surface {
  readonly #project: Project;
  readonly #folder: string;
  readonly #shown = new Set<Node>();

  constructor(project: Project, folder: string) {
    this.#project = project;
    this.#folder = folder;
  }

  /** A declaration that several entries reach is shown under the first. */
  describe(file: string): string {
    const { checker, program } = this.#project;
    const exported = checker.getExportsOfModule(checker.getSymbolAtLocation(program.getSourceFile(file)!)!);
    const found: [name: string, text: string][] = [];
    const waiting = [...exported];
    for (const symbol of waiting) {
      for (const statement of this.#statementsOf(symbol)) {
        if (this.#shown.has(statement)) continue;
        this.#shown.add(statement);
        found.push([this.#resolve(symbol).name, publicText(statement)]);
        waiting.push(
          ...checker.getSymbolAtLocation(identifiersIn(statement)).filter((used) => used !== undefined),
        );
      }
    }
    const names = exported
      .map((symbol) => (this.#isValue(symbol) ? symbol.name : `type ${symbol.name}`))
      .sort();
    // By name, so that moving a declaration to another file changes nothing here. Overloads keep their order.
    const declarations = found.sort(([a], [b]) => Number(a > b) - Number(a < b)).map(([, text]) => text);
    return ['```ts', `export { ${names.join(', ')} };`, ...declarations, '```'].join('\n\n');
  }

  #resolve(symbol: TsSymbol): TsSymbol {
    return symbol.flags & SymbolFlags.Alias ? this.#project.checker.getAliasedSymbol(symbol) : symbol;
  }

  /** A class that is exported with `type` cannot be imported at run time. */
  #isValue(symbol: TsSymbol): boolean {
    const specifier = symbol.declarations[0]?.resolve() as (Node & { isTypeOnly?: boolean }) | undefined;
    const clause = specifier?.parent?.parent as { isTypeOnly?: boolean } | undefined;
    return (
      !specifier?.isTypeOnly && !clause?.isTypeOnly && (this.#resolve(symbol).flags & SymbolFlags.Value) !== 0
    );
  }

  /** The top-level statements of ours that declare the symbol. */
  #statementsOf(symbol: TsSymbol): Node[] {
    const folder = this.#folder.toLowerCase();
    return this.#resolve(symbol).declarations.flatMap((handle) => {
      let node: Node | undefined = handle.path.toLowerCase().startsWith(folder)
        ? handle.resolve()
        : undefined;
      while (node?.parent && node.parent.kind !== SyntaxKind.SourceFile) node = node.parent;
      return node?.parent ? [node] : [];
    });
  }
}

function identifiersIn(node: Node, found: Node[] = []): Node[] {
  if (node.kind === SyntaxKind.Identifier) found.push(node);
  node.forEachChild((child) => void identifiersIn(child, found));
  return found;
}

function publicText(statement: Node): string {
  return statement
    .getText()
    .replace(/^(export )?(declare )?/, '')
    .replace(/^ *(#private|private (?!constructor).*);\n/gm, '')
    .replace(/import\(["']\.[^)]*\)\./g, '');
}

/** Emits the declarations into `folder`, and describes each entry. */
function describeEntries(folder: string): string[] {
  const flags = ['--emitDeclarationOnly', '--removeComments', '--outDir', folder];
  execFileSync(process.execPath, ['node_modules/typescript/bin/tsc', ...flags], {
    cwd: root,
    stdio: 'inherit',
  });
  const entries = [...sourceEntries].map(([name, source]) => ({
    name,
    file: join(folder, relative(root, fileURLToPath(source)).replace(/ts$/, 'd.ts')),
  }));
  const config = join(folder, 'tsconfig.json');
  const files = entries.map(({ file }) => file);
  writeFileSync(config, JSON.stringify({ extends: join(root, 'tsconfig.json'), files, include: [] }));

  const api = new API({ cwd: root });
  try {
    const surface = new Surface(
      api.createSnapshot({ openProjects: [config] }).getConfiguredProject(config)!,
      folder,
    );
    return entries.flatMap(({ name, file }) => [`## ${name}`, surface.describe(file)]);
  } finally {
    api.close();
  }
}

const { check } = parseArgs({ options: { check: { type: 'boolean' } } }).values;
// Inside the project, so that the declarations find the peers' types.
mkdirSync(join(root, 'node_modules/.cache'), { recursive: true });
const scratch = mkdtempSync(join(root, 'node_modules/.cache/api-report-'));
try {
  const helps = [undefined, ...(Object.keys(USAGES) as CommandName[])].map((command) => helpText(command));
  const sections = [
    '# Public API',
    'Written by `npm run api-report`. A line that changes or goes may break a user.',
    ...describeEntries(scratch),
    '## The command',
    ...helps.map((help) => `\`\`\`text\n${help}\n\`\`\``),
  ];
  const report = await format(sections.join('\n\n'), {
    ...(await resolveConfig(REPORT)),
    parser: 'markdown',
  });
  const target = check ? join(scratch, 'api-report.md') : REPORT;
  writeFileSync(target, report);
  if (
    spawnSync('git', ['--no-pager', 'diff', '--no-index', REPORT, target], { stdio: 'inherit' }).status === 0
  ) {
    console.log('api-report.md is up to date.');
  } else {
    console.error('The public API differs from api-report.md. If that is meant, run: npm run api-report');
    process.exitCode = 1;
  }
} finally {
  rmSync(scratch, { recursive: true });
}
