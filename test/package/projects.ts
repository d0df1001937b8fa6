import { execFile } from 'node:child_process';
import { cpSync, existsSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { delimiter, dirname, join } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { promisify } from 'node:util';

export const ROOT = fileURLToPath(new URL('../../', import.meta.url));
export const manifest = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));

/** The PATH of a user's shell, which has none of this checkout's tools. */
export const userPath = process.env.PATH.split(delimiter).filter(
  (folder) => !folder.includes('node_modules'),
);

/** Keeps npm's own settings, such as its registry, and drops what would lead to this checkout or to another server. */
const environment = {
  ...Object.fromEntries(
    Object.entries(process.env).filter(
      ([name]) =>
        !/^(npm_(package|lifecycle|config_local_prefix)|NODE_(ENV|PATH|OPTIONS)|GIT_|PG|(DATABASE|LISTEN|REDIS)_URL)/.test(
          name,
        ),
    ),
  ),
  PATH: [dirname(process.execPath), ...userPath].join(delimiter),
};

/** Resolves to the standard output, or rejects with all that was printed. */
export async function run(cwd, command, args, env = {}) {
  try {
    return (await promisify(execFile)(command, args, { cwd, env: { ...environment, ...env } })).stdout;
  } catch (error) {
    throw new Error(`${error.message}\n${error.stdout}`);
  }
}

export function tool(name) {
  return join(ROOT, 'node_modules/.bin', name);
}

/** Packs a committed copy of the work tree, so that no build lands in the checkout. */
export async function publish(scratch) {
  const copy = join(scratch, 'source');
  const files = (
    await run(ROOT, 'git', ['ls-files', '-z', '--cached', '--others', '--exclude-standard'])
  ).split('\0');
  for (const file of files.filter((name) => name && existsSync(join(ROOT, name)))) {
    cpSync(join(ROOT, file), join(copy, file));
  }
  const settings = ['user.name=Test', 'user.email=test@example.invalid', 'commit.gpgsign=false'].flatMap(
    (one) => ['-c', one],
  );
  for (const args of [['init'], ['add', '.'], [...settings, 'commit', '-m', 'Copy']])
    await run(copy, 'git', args);

  symlinkSync(join(ROOT, 'node_modules'), join(copy, 'node_modules'));
  await run(copy, 'npm', ['pack', '--pack-destination', scratch]);
  return {
    tarball: join(scratch, `leasehold-${manifest.version}.tgz`),
    gitUrl: `git+${pathToFileURL(copy)}`,
  };
}

/** The versions that the other tests run on. */
export function tested(...names) {
  return names.map((name) => {
    const { version } = JSON.parse(readFileSync(join(ROOT, 'node_modules', name, 'package.json'), 'utf8'));
    return `${name}@${version}`;
  });
}

/** A user's project, outside the checkout. */
export async function createProject(folder, installArgs) {
  mkdirSync(folder);
  writeFileSync(join(folder, 'package.json'), JSON.stringify({ private: true, type: 'module' }));
  await run(folder, 'npm', ['install', '--prefer-offline', '--no-audit', '--no-fund', ...installArgs]);
  return {
    folder,
    has: (name) => existsSync(join(folder, 'node_modules', name)),
    write: (name, text) => writeFileSync(join(folder, name), text),
    node: (args, env?) => run(folder, process.execPath, args, env),
    leasehold: (args, env?) => run(folder, join(folder, 'node_modules/.bin/leasehold'), args, env),
  };
}
