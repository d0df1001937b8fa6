import { queryJson } from '../../cache/postgres/connections.ts';
import type { Requirement } from '../../cache/postgres/install.ts';
import { SCHEMA_SQL } from '../../cache/postgres/schema/index.ts';

function namesAfter(pattern: RegExp): string[] {
  return [...new Set([...SCHEMA_SQL.matchAll(pattern)].map((match) => match[1]!))];
}

// Read from the SQL itself, so that the lists cannot fall behind it.
export const OUR_FUNCTIONS: readonly string[] = namesAfter(
  /create (?:or replace )?function leasehold\.(\w+)/g,
);
export const OUR_TABLES: readonly string[] = namesAfter(/create (?:unlogged )?table leasehold\.(\w+)/g);

/** The oids of the trigger functions, which are made as tables are watched. It works without our other functions. */
export const TRIGGER_FUNCTIONS = `(select oid from pg_proc
  where pronamespace = to_regnamespace('leasehold') and proname ~ '^capture_[0-9a-f]{24}$')`;

/** A starting service looks only for the schema's format. This finds a part that was dropped since. */
export const wholeSchema: Requirement = {
  async inspect(query) {
    const lacking = await queryJson<string[]>(
      query,
      `select to_json(array(
         select name from unnest($1::text[]) name
           where not exists (select from pg_proc where pronamespace = to_regnamespace('leasehold') and proname = name)
         union all select name from unnest($2::text[]) name
           where not exists (select from pg_class where relnamespace = to_regnamespace('leasehold') and relname = name)))`,
      [OUR_FUNCTIONS, OUR_TABLES],
    );
    if (lacking.length === 0) return undefined;
    return { missing: lacking.map((name) => `leasehold.${name}`).join(', '), sql: SCHEMA_SQL };
  },
};
