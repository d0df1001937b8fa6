import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { defineEntity, p } from '@mikro-orm/postgresql';
import { onTestFinished } from 'vitest';
import { createDatabase } from '../../support/database.ts';
import { FaultProxy } from '../../support/fault-proxy.ts';
import { startService } from '../../support/service.ts';

export const Note = defineEntity({
  name: 'Note',
  properties: { id: p.integer().primary(), text: p.text() },
});

/**
 * A service behind a fault proxy, on the watched tables `note` and `label` and the unwatched `draft`.
 * Its lease is long, so that a slow machine cannot turn a hit into a bypass.
 */
export async function withNotes(options = {}) {
  const database = await createDatabase();
  for (const table of ['note', 'label', 'draft']) {
    await database.sql(
      `create table ${table} (id int primary key, text text not null); insert into ${table} values (1, 'one'), (2, 'two')`,
    );
  }
  const proxy = await FaultProxy.start(database.url);
  onTestFinished(() => proxy.close());
  const service = await startService(proxy.through(database.url), {
    entities: [Note],
    watch: [Note, { table: 'label' }],
    maxStalenessMs: 600_000,
    timeoutMs: 60_000,
    ...options,
  });
  return { ...database, ...service, proxy };
}

/** A query for the text of a row of `table`, which claims to depend on that row of `declared`. */
export function textQuery(db, table, declared = table) {
  return db.query({
    name: table,
    async load(id, { em, dependsOn }) {
      dependsOn(declared, { id });
      return (await em.execute(`select text from ${table} where id = ?`, [id]))[0].text;
    },
  });
}

/** Collects what one database's Leasehold publishes on a channel during this test. */
export function record(channel, database) {
  const events = [];
  const collect = (event) => event.database === database && events.push(event);
  subscribe(channel, collect);
  onTestFinished(() => void unsubscribe(channel, collect));
  return events;
}
