import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { fileURLToPath } from 'node:url';
import { defineEntity, p } from '@mikro-orm/postgresql';
import pg from 'pg';
import { expect, inject, onTestFinished } from 'vitest';
import { changeUrl, createDatabase, uniqueName } from '../../support/database.ts';

export const MAIN = fileURLToPath(new URL('../../../src/cli/main.ts', import.meta.url));
/** Saves stripping the types again in each run. */
const COMPILE_CACHE = fileURLToPath(new URL('../../../node_modules/.cache/leasehold-cli', import.meta.url));

/** Starts the real command. It inherits no environment, so it can reach only the servers that a test names. */
export function start(url, args, { env = {}, cwd = undefined } = {}) {
  const [command, ...rest] = args;
  // However slow the machine, only a test that asks for a timeout meets one.
  const patient = url && command !== 'sql' && !rest.includes('--timeout-ms') ? ['--timeout-ms', '60000'] : [];
  const child = spawn(process.execPath, [MAIN, ...(command ? [command] : []), ...patient, ...rest], {
    env: { DATABASE_URL: url, NODE_COMPILE_CACHE: COMPILE_CACHE, ...env },
    cwd,
  });
  const seen = { stdout: '', stderr: '' };
  for (const name of ['stdout', 'stderr'])
    child[name].setEncoding('utf8').on('data', (text) => (seen[name] += text));
  onTestFinished(() => void child.kill('SIGKILL'));
  const ended = once(child, 'close').then(([code]) => {
    // Every run of every test is also a check that no password is shown.
    const password = URL.parse(url)?.password;
    if (password) expect(seen.stdout + seen.stderr).not.toContain(password);
    return { code, ...seen };
  });
  return { child, seen, ended };
}

export function leasehold(url, ...args) {
  return start(url, args).ended;
}

export async function leaseholdJson(url, command, ...args) {
  const { code, stdout } = await leasehold(url, command, '--json', ...args);
  return { code, ...JSON.parse(stdout) };
}

/** The doctor's faults, each as `check: message Remedy: remedy`. Its exit code must agree with them. */
export async function faultsOf(url, ...args) {
  const { code, ok, findings } = await leaseholdJson(url, 'doctor', ...args);
  const faults = findings.filter(({ status }) => status === 'fault');
  expect({ code, ok }).toEqual(faults.length > 0 ? { code: 1, ok: false } : { code: 0, ok: true });
  return faults.map(({ check, message, remedy }) => `${check}: ${message} Remedy: ${remedy}`);
}

export const Item = defineEntity({
  name: 'Item',
  properties: { id: p.integer().primary(), sku: p.text().unique(), shelf: p.integer().nullable() },
});

/** A database with the table `item`, after `leasehold install` with these arguments, if there are any. */
export async function withItems(...installArgs) {
  const database = await createDatabase();
  await database.sql(`
    create table item (id serial primary key, sku text not null unique, shelf int);
    insert into item (sku) values ('a'), ('b')`);
  if (installArgs.length > 0) {
    expect(await leasehold(database.url, 'install', ...installArgs)).toMatchObject({ code: 0, stderr: '' });
  }
  return database;
}

/** A role with no rights. Create it before the database, so that it is dropped after it. */
export async function createRole(name = uniqueName('role')) {
  const server = new pg.Client(inject('postgresUrl'));
  const password = uniqueName('secret');
  await server.connect();
  await server.query(`create role ${pg.escapeIdentifier(name)} login password '${password}'`);
  onTestFinished(() => server.query(`drop role ${pg.escapeIdentifier(name)}`).finally(() => server.end()));
  return { name, on: (url) => changeUrl(url, { username: encodeURIComponent(name), password }) };
}

/** The distinct argument lists of our triggers on a table, such as `notify id sku`. */
export async function triggerArguments(sql, table) {
  const rows = await sql(
    `select distinct rtrim(replace(encode(tgargs, 'escape'), '\\000', ' ')) as text from pg_trigger
     where tgrelid = $1::regclass and tgname like 'leasehold%'`,
    [table],
  );
  return rows.map(({ text }) => text);
}
