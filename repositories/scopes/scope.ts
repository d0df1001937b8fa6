import type { EntityManager } from '@mikro-orm/postgresql';
import { refuseUse, refuseWrites } from './guards.ts';

/** One unit of work's EntityManager. It is forked on first use, since many scopes only check permissions. */
export class Scope {
  readonly readOnly: boolean;
  /** The scope of the same database in which this one was opened. It is let go of at the end. */
  parent: Scope | undefined;
  /** Whether the EntityManager belongs to someone else, who decides when it is done. */
  readonly borrowed: boolean;
  ended = false;
  /** The transaction that `em.begin()` opened here. Left open, it would hold its connection and locks for ever. */
  begun: { isOpen(): boolean; rollBack(): void } | undefined;
  readonly #fork: () => EntityManager;
  #em: EntityManager | undefined;

  constructor(source: EntityManager | (() => EntityManager), readOnly: boolean, parent: Scope | undefined) {
    this.readOnly = readOnly;
    this.parent = parent;
    this.borrowed = typeof source !== 'function';
    this.#fork = typeof source === 'function' ? source : () => source;
    if (typeof source !== 'function') this.#em = source;
  }

  get em(): EntityManager {
    if (!this.#em) {
      this.#em = this.#fork();
      if (this.readOnly) refuseWrites(this.#em);
      if (this.ended) refuseUse(this.#em);
    }
    return this.#em;
  }

  get emIfUsed(): EntityManager | undefined {
    return this.#em;
  }

  end(): void {
    if (this.ended) return;
    if (this.begun?.isOpen()) this.begun.rollBack();
    if (!this.borrowed && this.#em) refuseUse(this.#em);
    this.ended = true;
    this.parent = this.begun = undefined;
  }
}
