import assert from 'node:assert/strict';
import { OptimisticLockError } from '@mikro-orm/core';
import { argumentsOf, askOracle, outcomeOf, showCall } from './calls.ts';
import { assertCurrent, rememberScope } from './current-read.ts';
import { randomEdit, twinsAmong } from './edits.ts';
import { assertSame, dataOf, describeRead, heldBy, show } from './observe.ts';
import { hasFaultySnapshot, hasMadeUpChanges, pendingChanges, textsOf, withoutRemoved } from './pending.ts';
import { isLinked, replay } from './replay.ts';

/** Ends a transaction whose outcome nobody could predict. */
export class RollBack extends Error {}

const failureOf = ({ error }) => error && `${error.name}: ${error.message}`;

/** One of our scopes or transactions, and `twin`, the oracle's EntityManager that does the same beside it. */
export class Session {
  /** Whether the twin has done all that we have. It cannot do a read that must be current. */
  inStep = true;
  /** Whether a transaction or a save has committed here, after which every read must be current. */
  hasCommitted = false;
  /** The changes to references that the user may have made since the last flush. */
  #edited = new Set();
  #editCount = 0;

  constructor(run, em, twin) {
    this.run = run;
    this.em = em;
    this.twin = twin;
  }

  async read(call, consistency) {
    if (consistency || this.hasCommitted) await this.#readCurrent(call, consistency ? { consistency } : {});
    else await this.#readByDefault(call);
  }

  async #readByDefault(call) {
    const { run, em, twin } = this;
    if (!this.inStep) await this.#forestallAutoFlush();
    // MikroORM refreshes the targets of a polymorphic relation side by side, in a race with their load hooks.
    const canRefresh = this.inStep && !String(call.options.populate).includes('subject');
    const more = canRefresh && run.random.chance(0.04) ? { refresh: true } : {};
    run.step('default read', showCall(call, more), call);
    const before = this.#ownChanges();
    const ours = await outcomeOf(run.read(em, call, argumentsOf(call, more)));
    if (this.inStep) {
      const theirs = await outcomeOf(askOracle(run.world, twin, call, more));
      assert.equal(failureOf(ours), failureOf(theirs));
      assertSame('The read differs', describeRead(em, ours.value), describeRead(twin, theirs.value));
      this.#assertSamePending();
    } else if (!call.method.startsWith('findOne')) {
      const fresh = await askOracle(run.world, this.#freshFork(), call);
      assert.equal(failureOf(ours) ?? show(dataOf(ours.value)), show(dataOf(fresh)));
    }
    // MikroORM's own reads can drop an edit or make one up. What the user has edited is then past telling.
    const isUndisturbed = show(textsOf(this.#ownChanges())) === show(textsOf(before));
    if (isUndisturbed) return;
    run.count('disturbed');
    if (this.inStep) await this.flush();
    else this.#giveUp();
  }

  async #readCurrent(call, more) {
    const { run, em } = this;
    await this.#forestallAutoFlush();
    const fork = this.#freshFork();
    const fresh = await outcomeOf(askOracle(run.world, fork, call));
    if (hasMadeUpChanges(fork)) return;
    run.step(
      more.consistency ? `${more.consistency} read` : 'read after a transaction',
      showCall(call, more),
      call,
    );
    const before = rememberScope(em, pendingChanges(em));
    if (this.#ownChanges().size > 0) run.count('current read with edits');
    const ours = await outcomeOf(run.read(em, call, argumentsOf(call, more), true));
    this.inStep = false;
    if (ours.error && !fresh.error) throw ours.error;
    assert.equal(failureOf(ours), failureOf(fresh));

    const after = pendingChanges(em);
    const expected = new Map(before.pending);
    for (const [name, change] of new Map([...after, ...before.pending])) {
      const wasHeld = before.loaded.has(change.entity);
      const mayChange = this.#isNeedless(name, change)
        ? before.pending.has(name) || !wasHeld
        : change.kind === 'link' && !after.has(name) && (await isLinked(run.world.oracle, this.twin, change));
      if (!mayChange) continue;
      if (after.has(name)) expected.set(name, after.get(name));
      else expected.delete(name);
    }
    assertSame('The read changed what a flush writes', textsOf(after), textsOf(expected));
    // A needless update is not an edit, so its value has to be current too.
    for (const [name, change] of before.pending)
      if (this.#isNeedless(name, change)) before.pending.delete(name);
    if (!fresh.error) assertCurrent({ em, before, result: ours.value, fresh: fresh.value });
  }

  edit() {
    const { run, em, twin } = this;
    const pool = withoutRemoved(em, heldBy(em));
    const edit = randomEdit({ random: run.random, n: run.nextNumber(), subjects: pool, pool });
    if (!edit) return;
    run.step(edit.kind, edit.text);
    edit.apply({ side: run.world.ours, em, twin: (entity) => entity });
    for (const name of edit.names) this.#edited.add(name);
    this.#editCount++;
    if (!this.inStep) return;
    edit.apply({ side: run.world.oracle, em: twin, twin: twinsAmong(heldBy(twin)) });
    this.#assertSamePending();
  }

  /** Writes the pending changes on the oracle, and says what our flush of them has to do. */
  async flushOracle() {
    if (!this.inStep) return replay(this.run.world.oracle, this.twin, pendingChanges(this.em));
    const { error } = await outcomeOf(this.twin.flush());
    if (!error) return 'written';
    return error instanceof OptimisticLockError ? 'conflict' : 'unpredictable';
  }

  async flush() {
    const { run, em } = this;
    run.step('flush', `flush: ${[...pendingChanges(em).keys()].join(', ') || 'nothing'}`);
    const expected = await this.flushOracle();
    run.count(`flush ${expected}`);
    if (expected === 'conflict') await assert.rejects(em.flush(), OptimisticLockError);
    if (expected !== 'written') return this.#giveUp();
    await em.flush();
    this.#forgetEdits();
    if (!em.isInTransaction()) await run.world.assertSameRows();
    if (this.inStep) this.#assertSamePending();
    if (this.#ownChanges().size === 0) return;
    run.count('left over');
    this.#giveUp();
  }

  /** save() has brought the scope's own entity up to date, which the twin cannot do. */
  assertSavedHere(saved) {
    this.inStep = false;
    assert.ok(heldBy(this.em).includes(saved), "save() did not return the scope's own entity");
    assertSame('save() left changes to flush', textsOf(this.#ownChanges()), new Map());
  }

  clear() {
    this.run.step('clear', 'em.clear()');
    this.em.clear();
    this.twin.clear();
    this.inStep = true;
    this.#forgetEdits();
  }

  /** Undefined where the edits have cancelled out, which may count either way. */
  hasUnflushedEdits() {
    if (this.#editCount === 0) return false;
    const changes = [...this.#ownChanges().values()];
    // With a faulty snapshot, a reference that was changed and changed back still looks edited.
    return changes.some((change) => this.#editCount === 1 || !hasFaultySnapshot(change)) || undefined;
  }

  #giveUp() {
    if (this.em.isInTransaction()) throw new RollBack();
    this.clear();
  }

  #forgetEdits() {
    this.#edited.clear();
    this.#editCount = 0;
  }

  /** Only a twin that is in step would flush at the same moment. */
  async #forestallAutoFlush() {
    const unitOfWork = this.em.getUnitOfWork(false);
    const metas = this.run.world.entities.map(this.run.world.ours.metaOf);
    if (this.em.isInTransaction() && metas.some((meta) => unitOfWork.shouldAutoFlush(meta)))
      await this.flush();
  }

  #freshFork() {
    return this.twin.fork({ keepTransactionContext: true, flushMode: 'commit' });
  }

  #isNeedless(name, change) {
    return hasFaultySnapshot(change) && !this.#edited.has(name);
  }

  #ownChanges() {
    return new Map([...pendingChanges(this.em)].filter(([name, change]) => !this.#isNeedless(name, change)));
  }

  #assertSamePending() {
    const [ours, theirs] = [this.em, this.twin].map((em) => textsOf(pendingChanges(em)));
    assertSame('The pending changes differ', ours, theirs);
  }
}
