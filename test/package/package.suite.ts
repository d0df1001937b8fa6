import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { delimiter, join } from 'node:path';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { sourceEntries } from '../../scripts/source-entries.ts';
import { createDatabase } from '../support/database.ts';
import { createProject, manifest, publish, ROOT, run, tested, tool, userPath } from './projects.ts';

const INSTALL_MS = 20 * 60_000;
const PEERS = ['@mikro-orm/core', '@mikro-orm/postgresql'];
const OPTIONAL_PEERS = Object.keys(manifest.peerDependenciesMeta);
const README_PROGRAM = /^```ts\n(.*?)^```$/ms.exec(readFileSync(join(ROOT, 'README.md'), 'utf8'))[1];

const scratch = mkdtempSync(join(tmpdir(), 'leasehold-package-'));
let published;
beforeAll(async () => void (published = await publish(scratch)), INSTALL_MS);
afterAll(() => rmSync(scratch, { recursive: true, force: true }), INSTALL_MS);

async function expectReadmeAndCommandToWork(project) {
  const env = { DATABASE_URL: (await createDatabase()).url };
  project.write('readme.ts', README_PROGRAM);
  expect(await project.node(['readme.ts'], env)).toBe('true\nfalse\n');
  expect(await project.leasehold(['doctor'], env)).toMatch(
    /^ok +mikro-orm.*rbac.users is watched.*No faults/s,
  );
  expect(await project.leasehold(['--version'])).toBe(`${manifest.version}\n`);
}

describe('the tarball', () => {
  test('holds the built library, its manifest, its README and its licence, and nothing else', async () => {
    const files = (await run(scratch, 'tar', ['-tzf', published.tarball])).trim().split('\n');
    const others = files.filter(
      (file) => !/^package\/dist\/(src|repositories|cache)\/.*\.(js|d\.ts)$/.test(file),
    );
    expect(others.sort()).toEqual(['package/LICENSE', 'package/README.md', 'package/package.json']);
    expect(files).toContain(`package/${manifest.bin.leasehold}`);
  });

  test('passes publint', async () => {
    expect(await run(scratch, tool('publint'), ['run', published.tarball, '--strict'])).toContain('All good');
  });

  test('passes are-the-types-wrong', async () => {
    const flags = ['--profile', 'esm-only', '--no-definitely-typed'];
    expect(await run(scratch, tool('attw'), [published.tarball, ...flags])).toContain(
      'leasehold/permissions',
    );
  });
});

describe('from the tarball, with the required peers alone', () => {
  let project;
  beforeAll(async () => {
    project = await createProject(join(scratch, 'core'), [
      published.tarball,
      ...tested(...PEERS, '@types/node'),
    ]);
  }, INSTALL_MS);

  test('it brings no optional peer, and no Node of its own', () => {
    const names = [...PEERS, ...OPTIONAL_PEERS, 'node'];
    expect(names.filter(project.has)).toEqual(PEERS);
  });

  test("it runs the README's program and the command", () => expectReadmeAndCommandToWork(project));

  test('the doctor says that Redis needs ioredis', async () => {
    const { url } = await createDatabase();
    const env = { DATABASE_URL: url, REDIS_URL: `redis://${new URL(url).host}` };
    await expect(project.leasehold(['doctor'], env)).rejects.toThrow(/FAULT +redis .*npm install ioredis/);
  });

  test('its types compile, from ESM and from CommonJS, and have not decayed to any', async () => {
    const misuse = `
      import type { Leasehold, LeaseholdOptions } from 'leasehold';
      import { createPermissions } from 'leasehold/permissions';
      export async function misuse(db: Leasehold, options: LeaseholdOptions) {
        // @ts-expect-error
        options.redis = 6379;
        // @ts-expect-error
        db.stats().bypasses.misspelt;
        // @ts-expect-error
        await db.scope(({ em }) => em.misspelt());
        // @ts-expect-error
        await (await createPermissions<'edit'>(db)).can('ada', 'misspelt');
      }`;
    const sources = { 'program.ts': README_PROGRAM, 'misuse.mts': misuse, 'misuse.cts': misuse };
    for (const [name, text] of Object.entries(sources)) project.write(name, text);
    const compilerOptions = {
      module: 'nodenext',
      strict: true,
      skipLibCheck: true,
      noEmit: true,
      types: ['node'],
    };
    project.write('tsconfig.json', JSON.stringify({ compilerOptions, files: Object.keys(sources) }));
    expect(await run(project.folder, tool('tsc'), [])).toBe('');
  });
});

test(
  'with the optional peers, import and require() give every entry what its source exports',
  async () => {
    const peers = tested(...PEERS, ...OPTIONAL_PEERS, 'reflect-metadata', 'rxjs');
    const project = await createProject(join(scratch, 'full'), [published.tarball, ...peers]);
    for (const [name, source] of sourceEntries) {
      const expected = `${Object.keys(await import(source.href)).sort()}\n`;
      const print = (load) => `console.log(String(Object.keys(${load}('${name}')).sort()))`;
      expect(await project.node(['--input-type=module', '-e', print('await import')])).toBe(expected);
      expect(await project.node(['--input-type=commonjs', '-e', print('require')])).toBe(expected);
    }
  },
  INSTALL_MS,
);

test(
  "with no MikroORM, the command runs on the machine's own Node",
  async () => {
    const project = await createProject(join(scratch, 'bare'), [published.tarball, '--legacy-peer-deps']);
    const env = { DATABASE_URL: (await createDatabase()).url, PATH: userPath.join(delimiter) };
    expect(project.has('@mikro-orm/core')).toBe(false);
    expect(await project.leasehold(['sql'], env)).toContain('create schema if not exists leasehold');
    expect(await project.leasehold(['install', '--permissions'], env)).toContain(
      'Created the schema leasehold',
    );
    expect(await project.leasehold(['doctor'], env)).toContain('No faults');
    await expect(project.leasehold(['explain', 'ada', 'edit'], env)).rejects.toThrow('there is no such user');
    expect(await project.leasehold(['uninstall'], env)).toContain('Removed the schema leasehold');
  },
  INSTALL_MS,
);

test(
  "from a git URL, it runs the README's program and the command",
  async () => {
    await expectReadmeAndCommandToWork(
      await createProject(join(scratch, 'git'), [published.gitUrl, ...tested(...PEERS)]),
    );
  },
  INSTALL_MS,
);
