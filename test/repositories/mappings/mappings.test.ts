import { expect, test } from 'vitest';
import { READ_FEATURES } from './calls.ts';
import { EDIT_KINDS } from './edits.ts';
import { Sequence } from './sequence.ts';
import { openWorld } from './world.ts';

// For a longer search: MAPPING_SEEDS=2000 npm test -- mappings. For one seed: MAPPING_SEED=17.
// By default each entity is the focus of three seeds through a repository, and of one through the ORM.
const DEFAULT_SEEDS = 87;
const { MAPPING_SEED, MAPPING_SEEDS } = process.env;

const byRepository = ({ db, entity, method, args }) => db.repository(entity)[method](...args);

/** The ways to read managed entities. Each gets the EntityManager of the scope or transaction that it is called in. */
const READERS = {
  'a repository': { reader: byRepository, seeds: DEFAULT_SEEDS },
  "the ORM with reads: 'all'": {
    // Only a repository brings held entities up to date.
    reader: (call) =>
      call.updatesHeld ? byRepository(call) : call.em[call.method](call.entity, ...call.args),
    seeds: DEFAULT_SEEDS / 3,
    options: { reads: 'all' },
  },
};

const STEPS = [
  ['default read', 'strict read', 'bypass read', 'read after a transaction', 'current read with edits'],
  ['plain read', 'mirror read', 'outside write', 'flush written', 'clear', 'commit', 'rollback'],
  ['save entity', 'save plain', 'save back', 'save conflict', 'end', 'unsaved end'],
].flat();

test.each(Object.keys(READERS))(
  'random sequences on every kind of mapping equal an untouched ORM, read through %s',
  async (name) => {
    const { reader, seeds, options } = READERS[name];
    const chosen = MAPPING_SEED
      ? [Number(MAPPING_SEED)]
      : Array.from({ length: Number(MAPPING_SEEDS ?? seeds) }, (_, at) => at + 1);
    const world = await openWorld(options);
    const tally = new Map();
    const failures = [];
    for (const seed of chosen) {
      const sequence = new Sequence({ world, reader, tally, seed });
      await sequence.run().catch((error) => failures.push({ seed, error, steps: sequence.log.join('\n') }));
    }
    if (failures.length > 0) throw reportOf(failures);

    if (options && chosen.length > 1) expect(world.db.stats().caches.orm.hits).toBeGreaterThan(0);
    if (chosen.length < DEFAULT_SEEDS) return expect(tally.get('scope')).toBeGreaterThan(0);
    const wanted = [...STEPS, ...EDIT_KINDS, ...READ_FEATURES, ...world.entities];
    expect(wanted.filter((what) => !tally.has(what))).toEqual([]);
    expect(world.db.stats().hits).toBeGreaterThan(chosen.length);
  },
  120_000 + Number(MAPPING_SEEDS ?? DEFAULT_SEEDS) * 3000,
);

/** The shortest failure in full, and a line for each of the others. */
function reportOf(failures) {
  const [{ seed, steps, error }, ...others] = failures.toSorted((a, b) => a.steps.length - b.steps.length);
  const lines = others.map((one) => `MAPPING_SEED=${one.seed}: ${one.error.message.split('\n', 2).join('')}`);
  return new Error([`MAPPING_SEED=${seed}`, steps, '', error.message, '', ...lines].join('\n'), {
    cause: error,
  });
}
