import { expect } from 'vitest';
import { createDatabase } from '../../support/database.ts';
import { startPermissionService } from '../../support/service.ts';

/** For tests that count hits and loads: on a slow machine a lapsed lease would add loads of its own. */
export const PATIENT = { maxStalenessMs: 600_000, timeoutMs: 60_000 };

export const TABLES = [
  'users',
  'roles',
  'permissions',
  'user_roles',
  'role_permissions',
  'user_permissions',
  'role_parents',
];

const COLUMNS = {
  user_roles: ['user_id', 'role', 'tenant', 'expires_at'],
  role_permissions: ['role', 'permission', 'effect'],
  user_permissions: ['user_id', 'permission', 'effect', 'tenant', 'expires_at'],
  role_parents: ['role', 'parent'],
};
const NAMED_IN = { user_id: 'users', role: 'roles', parent: 'roles', permission: 'permissions' };

/**
 * A service on a new database with these rows, written by plain SQL. A link is a list in the order of
 * COLUMNS, which may stop early, and the names that it refers to are created with it.
 */
export async function withPolicy(rows = {}, options = {}) {
  const database = await createDatabase();
  const service = await startPermissionService(database.url, { ...PATIENT, ...options });
  const addName = (table, name) =>
    database.sql(`insert into rbac.${table} values ($1) on conflict do nothing`, [name]);
  for (const [table, list] of Object.entries(rows)) {
    for (const row of list) {
      if (!COLUMNS[table]) {
        await addName(table, row);
        continue;
      }
      const columns = COLUMNS[table].slice(0, row.length);
      for (const [at, column] of columns.entries())
        if (NAMED_IN[column]) await addName(NAMED_IN[column], row[at]);
      await database.sql(
        `insert into rbac.${table} (${columns}) values (${row.map((_, at) => `$${at + 1}`)})`,
        row,
      );
    }
  }
  await service.db.sync();
  return {
    ...database,
    ...service,
    /** Plain SQL on another connection, which the service has seen when this resolves. */
    change: (text, values?) => database.sql(text, values).then(() => service.db.sync()),
    dump: () => dumpPolicy(database.sql),
    /** Those of `names` that are allowed. */
    allowed: (user, names, checkOptions?) => allowedAmong(service, user, names, checkOptions),
  };
}

/** Asks by every route that can answer, and insists that they agree. */
export async function allowedAmong({ db, permissions }, user, names, options?) {
  const allowed = [];
  for (const name of names) {
    const answer = await permissions.can(user, name, options);
    const others = {
      again: await permissions.can(user, name, options),
      for: (await permissions.for(user, options)).can(name),
      strict: await permissions.can(user, name, { ...options, consistency: 'strict' }),
      bypass: await permissions.can(user, name, { ...options, consistency: 'bypass' }),
      explain: (await permissions.explain(user, name, options)).allowed,
      transaction: await db.transaction(() => permissions.can(user, name, options)),
    };
    const dissenting = Object.keys(others).filter((route) => others[route] !== answer);
    expect(dissenting, `routes that differ from can() on ${String(name).slice(0, 50)}`).toEqual([]);
    if (answer) allowed.push(name);
  }
  return allowed;
}

export async function dumpPolicy(sql) {
  const columns = TABLES.map(
    (table) => `(select coalesce(json_agg(t order by t::text), '[]') from rbac.${table} t) as ${table}`,
  );
  return (await sql(`select ${columns}`))[0];
}

export function codeOf(promise) {
  return promise.then(
    () => 'no error',
    (error) => error.code ?? error.message,
  );
}

/** Resolves once a connection to this database waits for a lock, so that a race has a known order. */
export function untilBlocked(sql) {
  const waiting =
    "select from pg_stat_activity where datname = current_database() and wait_event_type = 'Lock'";
  return expect.poll(async () => (await sql(waiting)).length).toBeGreaterThan(0);
}

/** Runs `work` in a transaction that stays open until `commit`. */
export async function openTransaction(db, work, options?) {
  const [worked, released] = [Promise.withResolvers(), Promise.withResolvers()];
  const done = db.transaction(async () => {
    await work();
    worked.resolve();
    await released.promise;
  }, options);
  await Promise.race([worked.promise, done]);
  return { commit: () => (released.resolve(), done) };
}
