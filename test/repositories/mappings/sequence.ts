import assert from 'node:assert/strict';
import { NotFoundError, OptimisticLockError } from '@mikro-orm/core';
import { Random } from '../../chaos/random.ts';
import { askOracle, outcomeOf, randomCall, relationsOf } from './calls.ts';
import { heldBy, idOf, metaOf, schemaOf, show } from './observe.ts';
import { pendingChanges } from './pending.ts';
import { isPlainCall, readMirror, readPlain } from './plain-data.ts';
import { NUMBERS, outsideWrite, SCHEMAS } from './rows.ts';
import { saveEntity } from './save-entity.ts';
import { saveBack, savePlain } from './save-plain.ts';
import { RollBack, Session } from './session.ts';

const SCOPES = 3;

/** One seed's steps. They keep to one entity and its neighbours, so that they run into each other. */
export class Sequence {
  log = [];
  #calls = [];
  #number = 100;
  #depth = 0;
  #tally;
  #reader;
  #cast;

  /** `reader` does a managed read on our side. `tally` counts what was exercised, over all seeds. */
  constructor({ world, reader, tally, seed }) {
    this.world = world;
    this.random = new Random(seed);
    this.#reader = reader;
    this.#tally = tally;
    const focus = world.entities[seed % world.entities.length];
    const neighbours = relationsOf(world.oracle.metaOf(focus))
      .flatMap((prop) => prop.polymorphTargets ?? [prop.targetMeta])
      .map(({ className }) => className);
    this.#cast = [focus, ...this.random.shuffled(neighbours).slice(0, 2)];
    // An entity with no relations has less to show.
    if (neighbours.length === 0) this.#cast.push(this.random.pick(['Author', 'Book', 'Sample']));
  }

  async run() {
    await this.world.reset();
    for (let left = SCOPES; left > 0; left--) await this.#scope();
    await this.world.assertSameRows();
  }

  count(what) {
    this.#tally.set(what, (this.#tally.get(what) ?? 0) + 1);
  }

  step(kind, text, call) {
    this.log.push('  '.repeat(this.#depth) + text);
    for (const what of [kind, ...(call ? [call.entity, ...call.features] : [])]) this.count(what);
  }

  nextNumber() {
    return ++this.#number;
  }

  pickEntity() {
    return this.random.pickSkewed(this.#cast);
  }

  read(em, call, args, updatesHeld = false) {
    const { db, ours } = this.world;
    return this.#reader({ db, em, entity: ours.model[call.entity], method: call.method, args, updatesHeld });
  }

  /** Often one that was made before, so that the cache has an answer to keep or to drop. */
  async pickCall(isWanted = () => true) {
    const { world, random } = this;
    const known = this.#calls.filter(isWanted);
    if (known.length > 0 && random.chance(known.length / (known.length + 3))) return random.pick(known);
    for (;;) {
      const call = randomCall(random, world.oracle.metaOf(this.pickEntity()));
      if (!isWanted(call)) continue;
      // For some mixes of options MikroORM writes SQL that Postgres refuses.
      const { error } = await outcomeOf(askOracle(world, world.oracle.orm.em.fork(), call));
      if (error && !(error instanceof NotFoundError)) {
        this.count('refused call');
        continue;
      }
      this.#calls.push(call);
      return call;
    }
  }

  /** Mostly to a row of one of these entities. */
  async writeOutside(entities) {
    const { world, random } = this;
    const entity = random.chance(0.85) && random.pickSkewed(entities);
    const row = {
      root: (entity ? metaOf(entity) : world.oracle.metaOf(this.pickEntity())).root.className,
      at: Number(entity && /\d+/.exec(idOf(entity))) || random.pick(NUMBERS),
      schema: (entity && schemaOf(entity)) || random.pick(SCHEMAS),
    };
    const sql = outsideWrite(random, row, this.nextNumber());
    this.step('outside write', `outside: ${sql}`);
    // It may break a constraint, and then does so in both databases.
    await world.write(sql).catch((error) => assert.match(error.code ?? error.message, /^23/));
  }

  /** Saves on our side what the oracle has written already. `schema` is the one that plain data belongs to. */
  async save(session, kind, entity, object, text, isConflict, schema) {
    const { db, ours, assertSameRows } = this.world;
    // In the scope itself, save() would flush first.
    const canSaveHere = !schema && pendingChanges(session.em).size === 0;
    const way = this.random.pick(['scope', 'transaction', ...(canSaveHere ? ['here', 'here'] : [])]);
    // An entity has to find its own schema.
    const isAstray = kind === 'save entity' && schemaOf(object);
    const options = { schema: isAstray ? this.random.pick([undefined, ...SCHEMAS]) : schema };
    const call = `${entity}.save(${text})`;
    this.step(kind, way === 'here' ? call : `db.${way}(() => ${call}, ${show(options)})`);
    const save = () => db.repository(ours.model[entity]).save(object);
    const saving = way === 'here' ? save() : db[way](save, options);
    if (isConflict) {
      this.count('save conflict');
      await assert.rejects(saving, { code: 'VERSION_CONFLICT' });
    } else {
      const saved = await saving;
      session.hasCommitted = true;
      if (way === 'here') session.assertSavedHere(saved);
    }
    await assertSameRows();
  }

  async #scope() {
    const { world, random } = this;
    let isUnsaved;
    this.step('scope', 'db.scope:');
    const { error } = await outcomeOf(
      world.db.scope(async ({ em }) => {
        const session = new Session(this, em, world.oracle.orm.em.fork());
        // Transactions and saves come late if at all, as they end the reads that are MikroORM's own.
        const length = random.between(6, 16);
        const calm = random.below(length + 4);
        this.#depth++;
        for (let at = 0; at < length; at++)
          await (at >= calm && random.chance(0.4) ? this.#bigStep(session) : this.#smallStep(session));
        if (random.chance(0.5)) await session.flush();
        this.#depth--;
        isUnsaved = session.hasUnflushedEdits() ?? 'either';
        this.step(isUnsaved === true ? 'unsaved end' : 'end', `end of the scope, unsaved: ${isUnsaved}`);
      }),
    );
    if (error && (!isUnsaved || error.code !== 'UNSAVED_CHANGES')) throw error;
    assert.ok(error || isUnsaved !== true, 'The scope ended without UNSAVED_CHANGES');
  }

  async #smallStep(session) {
    const { random } = this;
    const held = heldBy(session.em);
    const roll = held.length === 0 ? random.next() * 0.45 : random.next();
    if (roll < 0.3) return session.read(await this.pickCall());
    if (roll < 0.45) return session.read(await this.pickCall(), random.pick(['strict', 'strict', 'bypass']));
    if (roll < 0.67) return session.edit();
    if (roll < 0.72) return session.flush();
    // An outside write would wait for the transaction's locks, and a plain read would see its rows.
    if (session.em.isInTransaction()) return session.edit();
    if (roll < 0.9) return this.writeOutside(held);
    if (roll < 0.96) return readPlain(this, await this.pickCall(isPlainCall));
    return roll < 0.99 ? readMirror(this, this.pickEntity()) : session.clear();
  }

  #bigStep(session) {
    const transaction = () => this.#transaction(session);
    return this.random.pick([transaction, transaction, saveEntity, saveEntity, savePlain, saveBack])(
      this,
      session,
    );
  }

  async #transaction(outer) {
    const { world, random } = this;
    const twin = world.oracle.orm.em.fork({ flushMode: 'auto' });
    let expected;
    this.step('transaction', 'db.transaction:');
    await twin.begin();
    const { error } = await outcomeOf(
      world.db.transaction(async ({ em }) => {
        const session = new Session(this, em, twin);
        this.#depth++;
        if (random.chance(0.3)) {
          await session.read(await this.pickCall());
          // Even a read can make MikroORM flush, and an outside write would wait for that.
          const [{ id }] = await twin.execute('select pg_current_xact_id_if_assigned() as id');
          if (id === null) await this.writeOutside(heldBy(em));
        }
        for (let left = random.below(7); left > 0; left--) await this.#smallStep(session);
        expected = random.chance(0.15) ? 'unpredictable' : await session.flushOracle();
        if (expected === 'unpredictable') throw new RollBack();
      }),
    );
    // The twin has flushed all that it should.
    twin.clear();
    await (error ? twin.rollback() : twin.commit());
    this.#depth--;
    const isExpected = error instanceof (expected === 'conflict' ? OptimisticLockError : RollBack);
    if (error && !isExpected) throw error;
    assert.ok(error || expected === 'written', 'The transaction committed over a newer version');
    this.step(error ? 'rollback' : 'commit', error ? 'rolled back' : 'committed');
    if (!error) outer.hasCommitted = true;
    await world.assertSameRows();
  }
}
