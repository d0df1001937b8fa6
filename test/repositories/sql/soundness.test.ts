import fc from 'fast-check';
import { expect, test } from 'vitest';
import { tablesRead } from '../../../repositories/sql/tables-read.ts';
import { createDatabase } from '../../support/database.ts';

const TABLES = ['a', 'b', 'c'];
const COLUMNS = new Map(Object.entries({ x: 'integer', y: 'integer' }));
const STATEMENTS = Number(process.env.SOUNDNESS_STATEMENTS ?? 600);

const int = fc.integer({ min: 1, max: 3 });
const table = fc.constantFrom(...TABLES);
const text = (parts, ...values) => fc.tuple(...values).map((drawn) => String.raw({ raw: parts }, ...drawn));

function conditionOn(aliases, depth) {
  const column = text`${fc.constantFrom(...aliases)}.${fc.constantFrom('x', 'y')}`;
  const pin = fc.oneof(
    text`${column} = ${int}`,
    text`${column} = ${column}`,
    text`${column} in (${int}, ${int})`,
  );
  if (depth === 0) return pin;
  const inner = conditionOn(aliases, depth - 1);
  return fc.oneof(
    { weight: 6, arbitrary: pin },
    { weight: 6, arbitrary: text`${inner} and ${inner}` },
    text`${inner} or ${inner}`,
    text`(${inner})`,
    text`not ${inner}`,
    text`(${inner}) is not true`,
    text`${column} is null`,
    text`${column} is distinct from ${int}`,
    text`${column} between ${int} and ${int}`,
    text`(${column}, ${column}) in ((${int}, ${int}), (${int}, ${int}))`,
    text`case when ${inner} then ${inner} else ${inner} end`,
    // The subquery's alias may hide an outer one.
    text`${fc.constantFrom('', 'not')} exists (select from ${table} ${fc.constantFrom('p', 's')} where ${inner})`,
  );
}

const source = fc.oneof(
  { weight: 6, arbitrary: table },
  text`(select * from ${table} p where ${conditionOn(['p'], 1)} order by 1, 2 limit 3)`,
);
const join = fc.constantFrom('join', 'join', 'left join', 'left join', 'right join', 'full join');
const [one, two, three] = [['p'], ['p', 'q'], ['p', 'q', 'r']];
const select = fc.oneof(
  text`select p::text from ${source} p where ${conditionOn(one, 2)}`,
  text`select (p, q)::text from ${source} p, ${source} q where ${conditionOn(two, 2)}`,
  text`select (p, q)::text from ${source} p ${join} ${source} q on q.x = p.x and ${conditionOn(two, 1)} where ${conditionOn(two, 1)}`,
  text`select (p, q, r)::text from ${source} p ${join} ${source} q on ${conditionOn(two, 1)}
       ${join} ${source} r on ${conditionOn(three, 1)} where ${conditionOn(three, 1)}`,
  text`select (p, q, r)::text from ${source} p ${join} (${source} q ${join} ${source} r on r.y = q.x)
       on ${conditionOn(three, 1)} where ${conditionOn(three, 1)}`,
);
const statement = fc.oneof(
  { weight: 5, arbitrary: select },
  text`${select} ${fc.constantFrom('union', 'except')} ${select}`,
);

/** The rows of a table that the analysis says can matter. */
function matters(reads, name) {
  const pins = (where) => Object.entries(where).map(([column, values]) => `${column} in (${values})`);
  const own = reads.filter(({ table }) => table.name === name);
  return ['false', ...own.map(({ where }) => ['true', ...pins(where)].join(' and '))].join(' or ');
}

test('Postgres gives the same result without the rows that the analysis leaves out', async () => {
  const { sql } = await createDatabase();
  for (const [at, name] of TABLES.entries()) {
    await sql(`create table ${name} as select nullif(n % 4, 0) x, nullif(n / 4, 0) y from generate_series(0, 15) n where n % 5 <> ${at};
               analyze ${name}`);
  }

  let pinned = 0;
  for (const query of fc.sample(statement, { seed: 1, numRuns: STATEMENTS, unbiased: true })) {
    const sorted = `select array(select * from (${query}) found order by 1) as rows`;
    // Not every random condition is valid: a full join needs an equality, for one.
    const whole = await sql(sorted).catch(() => undefined);
    if (!whole) continue;
    const reads = tablesRead(query, () => COLUMNS);
    const narrowed = TABLES.map(
      (name) => `${name} as (select * from public.${name} where ${matters(reads, name)})`,
    );
    expect(await sql(`with ${narrowed.join(', ')} ${sorted}`), query).toEqual(whole);
    if (whole[0].rows.length > 0 && reads.some(({ where }) => Object.keys(where).length > 0)) pinned++;
  }
  expect(pinned).toBeGreaterThan(STATEMENTS / 5);
});
