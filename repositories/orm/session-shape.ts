import { inspect } from 'node:util';
import type { EntityManager } from '@mikro-orm/postgresql';

/** The settings and type parsers that decide what a row looks like, found by asking for one. */
export async function readSessionShape(em: EntityManager): Promise<string> {
  const rows = await em.getConnection('write').execute(
    `select current_user as role, current_schemas(false)::text as path, current_setting('TimeZone') as zone,
       current_setting('DateStyle') as dates, current_setting('default_text_search_config') as words,
       1::int8 as int8, 1.5::numeric as numeric, pi() as float, 'a'::bytea as bytes, '{}'::jsonb as jsonb, '{}'::json as json,
       date '2000-01-02' as date, timestamp '2000-01-02' as timestamp, timestamptz '2000-01-02Z' as timestamptz,
       interval '1 day' as interval, array[1::int8] as int8s, array['a'] as texts`,
  );
  return inspect(rows, { depth: null, breakLength: Infinity });
}
