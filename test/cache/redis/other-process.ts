// One life of a service in a process of its own, which must then exit unaided. Run it with `inOtherProcess`.
import { execFile } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { inspect, promisify } from 'node:util';
import { defineEntity, MikroORM, p } from '@mikro-orm/postgresql';
import { createLeasehold, withLeasehold } from '../../../src/index.ts';
import { createPermissions, permissionEntities } from '../../../src/permissions/index.ts';
import { Note, range, readersOf } from './notes.ts';

const Sample = defineEntity({
  name: 'Sample',
  properties: {
    id: p.integer().primary(),
    secret: p.text().hidden(),
    day: p.date(),
    moment: p.datetime(),
    wallClock: p.datetime().columnType('timestamp'),
    big: p.bigint(),
    price: p.decimal().columnType('numeric'),
    bytes: p.blob(),
    labels: p.array(),
    details: p.json(),
    nothing: p.text().nullable(),
  },
});

export const SAMPLE_SQL = `
  create table sample (id int primary key, secret text, day date, moment timestamptz, wall_clock timestamp, big int8,
    price numeric, bytes bytea, labels text[], details jsonb, nothing text);
  insert into sample values (1, 'hush', '2024-03-31', '2024-03-31 23:30:00.123Z', '2024-03-31 23:30', 9007199254740993,
    1.10, '\\x00ff', '{a,"b,c"}', '{"__proto__": 1, "at": "2024-03-31T00:00:00Z"}', null)`;

const tasks = {
  async notes(service, { count, atOnce = count }) {
    const readers = readersOf(service);
    const answers = [];
    for (let first = 1; first <= count; first += atOnce) {
      answers.push(...(await readers.read(range(Math.min(atOnce, count - first + 1), first))));
    }
    return { answers, shared: readers.count('sharedHits') };
  },

  async sample({ db }) {
    const fieldsOf = (sample) => inspect({ ...sample }, { depth: null, sorted: true });
    const query = db.query({
      name: 'sample',
      async load(id, { em, dependsOn }) {
        dependsOn(Sample, { id });
        return { ...(await em.findOneOrFail(Sample, { id })) };
      },
    });
    const read = (find) => db.scope(async ({ em }) => fieldsOf(await find(em)));
    const cached = async () => [
      await read(() => db.repository(Sample).findOneOrFail({ id: 1 })),
      await read(() => query.get(1)),
    ];
    return {
      uncached: await read((em) => em.findOneOrFail(Sample, { id: 1 })),
      cached: [...(await cached()), ...(await cached())],
      shared: db.stats().sharedHits,
    };
  },
};

export async function inOtherProcess(job, env = {}) {
  const { stdout } = await promisify(execFile)(
    process.execPath,
    [fileURLToPath(import.meta.url), JSON.stringify(job)],
    { env: { ...process.env, ...env }, timeout: 100_000, maxBuffer: 2 ** 26 },
  );
  return JSON.parse(stdout);
}

if (process.argv[1] === fileURLToPath(import.meta.url)) {
  const { url, task, options, ...details } = JSON.parse(process.argv[2]);
  const entity = task === 'sample' ? Sample : Note;
  const orm = await MikroORM.init(
    withLeasehold({ clientUrl: url, entities: [entity, ...permissionEntities] }),
  );
  const warnings = [];
  const logger = { warn: (line) => warnings.push(line) };
  const db = await createLeasehold({ orm, watch: [entity], logger, ...options });
  const result = await tasks[task]({ db, permissions: await createPermissions(db) }, details);
  await db.close();
  await orm.close();
  console.log(JSON.stringify({ ...result, warnings }));
}
