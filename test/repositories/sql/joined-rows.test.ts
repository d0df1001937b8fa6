import fc from 'fast-check';
import { expect, test } from 'vitest';
import { openBlog } from '../all-reads/blog.ts';

const TABLES = ['a', 'b', 'c'];
const STATEMENTS = Number(process.env.SOUNDNESS_STATEMENTS ?? 250);
const WRITES = 60;

const int = fc.integer({ min: 1, max: 5 });
const nullable = fc.oneof({ weight: 5, arbitrary: int }, fc.constant('null'));
const table = fc.constantFrom(...TABLES);
const text = (parts, ...values) => fc.tuple(...values).map((drawn) => String.raw({ raw: parts }, ...drawn));
const mostly = (usual, ...others) =>
  fc.oneof({ weight: 2 * others.length, arbitrary: fc.constant(usual) }, ...others);
const columnOf = (aliases) => text`${fc.constantFrom(...aliases)}.${fc.constantFrom('id', 'x', 'y')}`;

const conditionOn = (aliases) =>
  fc.oneof(
    text`${columnOf(aliases)} > ${int}`,
    text`${columnOf(aliases)} = ${int}`,
    text`${columnOf(aliases)} is null`,
    text`${columnOf(aliases)} = ${columnOf(aliases)}`,
    text`not exists (select from ${table} s where s.x = ${columnOf(aliases)})`,
  );

const joinOf = (alias, earlier) =>
  text`${fc.constantFrom('join', 'inner join', 'left join', 'left outer join')} ${table} ${fc.constant(alias)}
    on ${fc.constant(alias)}.${fc.constantFrom('id', 'id', 'x')} = ${columnOf(earlier)}
    ${mostly('', text`and ${conditionOn([...earlier, alias])}`, text`or ${conditionOn([alias])}`)}`;

const ALL = ['p', 'q', 'r'];
const FIELDS = 'p.*, q.id as qid, q.x as qx, q.y as qy, r.id as rid, r.y as ry';
const parts = fc.record({
  list: mostly(
    FIELDS,
    fc.constant('p.y, q.id as qid, q.y as qy, r.id as rid, r.x as rx'),
    fc.constant(`${FIELDS}, q.y as x`),
    fc.constant(`${FIELDS}, count(*) over () as n`),
    fc.constant('distinct p.x, q.y'),
  ),
  from: text`from ${table} p ${joinOf('q', ['p'])} ${joinOf('r', ['p', 'q'])}
    where ${fc.oneof(text`p.id = ${int}`, text`p.x in (${int}, ${int})`, fc.constant('true'))}
    ${mostly('', text`and ${conditionOn(ALL)}`)}`,
  order: fc.oneof(fc.constant('p.id desc'), fc.constant('p.y, p.id'), text`${columnOf(ALL)}`),
  limit: mostly('', text`limit ${int}`, text`limit 2 offset ${int}`, fc.constant('limit 1')),
});

const write = fc.oneof(
  text`update ${table} set ${fc.constantFrom('x', 'y')} = ${nullable} where id = ${int}`,
  text`insert into ${table} values (${int}, ${nullable}, ${nullable}) on conflict do nothing`,
  text`delete from ${table} where id = ${int} and y > 2`,
);

/**
 * Rows that tie may come in any order, and a limit may keep any of them. So a result is right if each of its rows is
 * among all the rows, no more often than there, and has the rank that Postgres has at that place.
 */
function isRight(cached, ranked, limit) {
  const [, count = Infinity, skipped = 0] = /limit (\d)(?: offset (\d))?/.exec(limit) ?? [];
  const ranks = ranked.map(({ rank }) => rank).slice(Number(skipped), Number(skipped) + Number(count));
  const unused = ranked.map(({ rank, ...row }) => `${rank} ${JSON.stringify(row)}`);
  const take = (row, place) => {
    const at = unused.indexOf(`${ranks[place]} ${JSON.stringify(row)}`);
    return at !== -1 && unused.splice(at, 1);
  };
  return cached.length === ranks.length && cached.every(take);
}

test('after any write, a cached join is a result that Postgres could give', async () => {
  const blog = await openBlog();
  for (const name of TABLES) {
    await blog.sql(`create table ${name} (id int primary key, x int, y int);
      insert into ${name} select n, nullif(n * ${name.charCodeAt(0)} % 6, 0), n % 4 + 1 from generate_series(1, 4) n;
      analyze ${name}`);
  }
  await blog.db.watch(TABLES.map((name) => ({ table: name, keys: ['id', 'x'] })));
  const statements = fc.sample(parts, { seed: 1, numRuns: STATEMENTS, unbiased: true }).map((drawn) => {
    const isDistinct = drawn.list.startsWith('distinct');
    const [order, limit] = isDistinct ? ['1 + 1', ''] : [drawn.order, drawn.limit];
    const sql = `select ${drawn.list} ${drawn.from} ${isDistinct ? '' : `order by ${order}`} ${limit}`;
    const ranked = `select ${drawn.list}, dense_rank() over (order by ${order}) as rank ${drawn.from} order by rank`;
    return { sql, ranked, limit };
  });

  const em = blog.orm.em.fork();
  let narrowedHits = 0;
  for (const change of ['select', ...fc.sample(write, { seed: 1, numRuns: WRITES, unbiased: true })]) {
    const wrote = await blog.sql(change === 'select' ? change : `${change} returning 1`);
    await blog.db.sync();
    const joinedWritten = new RegExp(`join ${/ ([abc]) /.exec(change)?.[1]} `);
    for (const { sql, ranked, limit } of wrote.length > 0 ? statements : []) {
      const before = blog.queries.length;
      const cached = await em.execute(sql);
      expect(isRight(cached, await blog.sql(ranked), limit), `${sql}\nafter ${change}`).toBe(true);
      if (blog.queries.length === before && joinedWritten.test(sql) && !/where p/.test(sql)) narrowedHits++;
    }
  }
  expect(narrowedHits).toBeGreaterThan(STATEMENTS / 10);
}, 600_000);
