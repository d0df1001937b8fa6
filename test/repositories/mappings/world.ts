import assert from 'node:assert/strict';
import { MikroORM } from '@mikro-orm/postgresql';
import { onTestFinished } from 'vitest';
import { createLeasehold, withLeasehold } from '../../../src/index.ts';
import { createDatabase } from '../../support/database.ts';
import { createModel, TENANTS } from './model.ts';
import { DUMP, RESET, SCHEMAS, WHOLE_NULLS } from './rows.ts';

async function openSide(configure) {
  const { url, sql } = await createDatabase();
  const model = createModel();
  const orm = await MikroORM.init(configure({ clientUrl: url, entities: Object.values(model) }));
  onTestFinished(() => orm.close(true));
  await orm.schema.create();
  // A transaction that is left open then fails its seed, and does not hang the run.
  await sql(`set lock_timeout = '20s'`);
  for (const schema of SCHEMAS) {
    await sql(`
      create schema if not exists ${schema};
      create table ${schema}.plan (id serial primary key, name text not null);
      create table ${schema}.perk (id serial primary key, name text not null,
        plan_id int not null references ${schema}.plan on delete cascade)`);
  }
  await sql(WHOLE_NULLS);
  const classOf = (name) => model[name].meta.class;
  return { orm, sql, model, classOf, metaOf: (name) => orm.getMetadata().get(classOf(name)) };
}

/** Two databases with the same rows: `ours` under Leasehold, and `oracle` under an ORM that it never touches. */
export async function openWorld(options = {}) {
  const ours = await openSide(withLeasehold);
  // Like a scope, the oracle flushes before a query only in a transaction.
  const oracle = await openSide((options) => ({ ...options, contextName: 'oracle', flushMode: 'commit' }));
  const { Roster: _view, ...watched } = ours.model;
  const db = await createLeasehold({
    orm: ours.orm,
    watch: [
      ...Object.values(watched),
      ...TENANTS.flatMap((schema) => [watched.Plan, watched.Perk].map((entity) => ({ entity, schema }))),
    ],
    logger: { warn: () => {} },
    // So that a slow machine neither times a read out nor turns a hit into a bypass.
    timeoutMs: 60_000,
    maxStalenessMs: 60_000,
    ...options,
  });
  onTestFinished(() => db.close());

  /** Commits on both databases, as another program would. */
  async function write(text) {
    await Promise.all([ours.sql(text), oracle.sql(text)]);
    await db.sync();
  }

  async function assertSameRows() {
    const [actual, expected] = await Promise.all(
      [ours, oracle].map(async ({ sql }) => (await sql(DUMP)).map(({ line }) => line)),
    );
    const only = (lines, others) => lines.filter((line) => !others.includes(line));
    const lines = [
      ...only(actual, expected).map((line) => `  ours   ${line}`),
      ...only(expected, actual).map((line) => `  oracle ${line}`),
    ];
    assert.ok(lines.length === 0, `The rows differ:\n${lines.join('\n')}`);
  }

  const entities = Object.keys(oracle.model).filter((name) => {
    const { abstract, embeddable } = oracle.model[name].meta;
    return !abstract && !embeddable;
  });
  const mirrors = new Map();
  const mirrorOf = (name) => mirrors.get(name) ?? mirrors.set(name, db.mirror(ours.model[name])).get(name);
  return { ours, oracle, db, entities, write, reset: () => write(RESET), assertSameRows, mirrorOf };
}
