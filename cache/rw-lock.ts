import { AsyncLocalStorage } from 'node:async_hooks';
import { LeaseholdError } from './errors.ts';
import { deferred } from './support/deferred.ts';
import { until } from './support/time.ts';

interface Waiter {
  readonly exclusive: boolean;
  readonly admit: () => void;
}

interface Hold {
  readonly lock: ReaderWriterLock;
  readonly outer: Hold | undefined;
  active: boolean;
}

const holds = new AsyncLocalStorage<Hold>();

/** First come, first served, so a waiting writer holds back later readers. Every wait has a deadline. */
export class ReaderWriterLock {
  /** True when no writer holds or awaits the lock. A synchronous reader needs no more than to test it. */
  readable = true;
  #readers = 0;
  #writing = false;
  readonly #queue = new Set<Waiter>();

  /** Whether the calling code runs inside `read` or `write` of this lock. */
  get heldByCaller(): boolean {
    for (let hold = holds.getStore(); hold; hold = hold.outer) {
      if (hold.lock === this && hold.active) return true;
    }
    return false;
  }

  async read<T>(deadline: number, work: () => T | Promise<T>): Promise<T> {
    // A nested read must not queue: the writer ahead of it is waiting for the read that encloses it.
    if (this.readable || this.heldByCaller) this.#readers++;
    else await this.#wait(false, deadline);
    return this.#holding(work, () => this.#readers--);
  }

  async write<T>(deadline: number, work: () => T | Promise<T>): Promise<T> {
    if (this.heldByCaller) {
      throw new LeaseholdError(
        'LOCK_UPGRADE',
        'A refresh was asked for inside a read, and would wait for that read for ever. Ask before the outer read.',
      );
    }
    await this.#wait(true, deadline);
    return this.#holding(work, () => (this.#writing = false));
  }

  async #holding<T>(work: () => T | Promise<T>, release: () => unknown): Promise<T> {
    const hold: Hold = { lock: this, outer: holds.getStore(), active: true };
    try {
      return await holds.run(hold, work);
    } finally {
      hold.active = false;
      release();
      this.#admitWaiters();
    }
  }

  async #wait(exclusive: boolean, deadline: number): Promise<void> {
    const turn = deferred();
    const waiter: Waiter = { exclusive, admit: turn.resolve };
    this.#queue.add(waiter);
    this.#admitWaiters();
    if (!this.#queue.has(waiter)) return;
    await until(deadline, turn.promise, () => {
      this.#queue.delete(waiter);
      this.#admitWaiters();
      return new LeaseholdError('LOCK_TIMEOUT', 'The lock was not released in time. Keep reads short.');
    });
  }

  #admitWaiters(): void {
    for (const waiter of this.#queue) {
      if (this.#writing || (waiter.exclusive && this.#readers > 0)) break;
      if (waiter.exclusive) this.#writing = true;
      else this.#readers++;
      this.#queue.delete(waiter);
      waiter.admit();
    }
    this.readable = !this.#writing && this.#queue.size === 0;
  }
}
