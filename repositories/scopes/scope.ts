import type { EntityManager } from '@mikro-orm/postgresql';
import { refuseUse, refuseWrites } from './guards.ts';

/** One unit of work's EntityManager. It is forked on first use, since many scopes only check permissions. */
export class Scope {
  readonly readOnly: boolean;
  /** The scope of the same database in which this one was opened. */
  readonly parent: Scope | undefined;
  /** Whether the EntityManager belongs to someone else, who decides when it is done. */
  readonly borrowed: boolean;
  ended = false;
  /** A transaction inside this scope has committed, so what the scope loaded before may be behind. */
  overtaken = false;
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
    if (!this.ended && !this.borrowed && this.#em) refuseUse(this.#em);
    this.ended = true;
  }
}
