import { AsyncLocalStorage, AsyncResource } from 'node:async_hooks';
import { Configuration, RequestContext, TransactionContext } from '@mikro-orm/core';
import { type EntityManager, PostgreSqlDriver } from '@mikro-orm/postgresql';
import type { Scope } from './scope.ts';

// Each context here replaces the one that it hides, and does not point to it. Otherwise a job whose scope
// schedules its next run would keep every earlier run's entities alive.

type Contexts = ReadonlyMap<string, EntityManager>;

interface Frame {
  readonly owner: Ambient;
  readonly scope: Scope;
  readonly outer: Frame | undefined;
}

const frames = new AsyncLocalStorage<Frame>();
/** For each TransactionContext of ours, the one that it was opened in. */
const pinnedOver = new WeakMap<TransactionContext, TransactionContext | undefined>();

/** What `RequestContext` looks in. It keeps the outer contexts of other databases, which a plain one would hide. */
class ContextMap extends Map<string, EntityManager> {
  readonly name: string;
  readonly scope: Scope;
  readonly outer: Contexts | undefined;

  constructor(name: string, scope: Scope, outer: Contexts | undefined) {
    super();
    this.name = name;
    this.scope = scope;
    this.outer = outer;
  }

  override get(name: string): EntityManager | undefined {
    return name === this.name ? this.scope.em : this.outer?.get(name);
  }

  override has(name: string): boolean {
    return this.get(name) !== undefined;
  }
}

/** Makes one database's scopes ambient, for Leasehold and for MikroORM alike. */
export class Ambient {
  readonly #name: string;
  /** An ORM with a `context` option of its own may never look at a RequestContext. */
  readonly #hasOwnContext: boolean;

  constructor(root: EntityManager) {
    const defaults = new Configuration({ driver: PostgreSqlDriver }, false);
    this.#name = root.name;
    this.#hasOwnContext = root.config.get('context') !== defaults.get('context');
  }

  get scope(): Scope | undefined {
    let frame = frames.getStore();
    while (frame && frame.owner !== this) frame = frame.outer;
    return frame?.scope;
  }

  /** Whether asking MikroORM for its EntityManager would make an open scope fork one. */
  get isUnforked(): boolean {
    const map = RequestContext.currentRequestContext()?.map;
    return (
      map instanceof ContextMap &&
      map.name === this.#name &&
      !map.scope.emIfUsed &&
      !map.scope.ended &&
      !TransactionContext.getEntityManager(this.#name)
    );
  }

  enter<T>(scope: Scope, work: () => T): T {
    const name = this.#name;
    const frame = { owner: this, scope, outer: framesWithout(frames.getStore(), this) };
    const outer = RequestContext.currentRequestContext()?.map as Contexts | undefined;
    const map = new ContextMap(name, scope, contextsWithout(outer, name));
    // An ambient transaction outranks a RequestContext, so only another TransactionContext gets out of it.
    const mustPin = this.#hasOwnContext || TransactionContext.getEntityManager(name) !== undefined;
    // Leaving a resource restores both contexts at once. Two calls of run() would copy the whole context four times.
    return new AsyncResource('leasehold:scope').runInAsyncScope(() => {
      RequestContext.enter([]);
      (RequestContext.currentRequestContext() as { map: unknown }).map = map;
      frames.enterWith(frame);
      return mustPin ? pin(scope.em, work) : work();
    });
  }
}

function framesWithout(frame: Frame | undefined, owner: Ambient): Frame | undefined {
  if (!frame || frame.owner === owner) return frame?.outer;
  return { ...frame, outer: framesWithout(frame.outer, owner) };
}

function contextsWithout(map: Contexts | undefined, name: string): Contexts | undefined {
  if (!(map instanceof ContextMap)) return map;
  return map.name === name
    ? map.outer
    : new ContextMap(map.name, map.scope, contextsWithout(map.outer, name));
}

function pin<T>(em: EntityManager, work: () => T): T {
  const { storage } = TransactionContext as unknown as { storage: AsyncLocalStorage<unknown> };
  const top = TransactionContext.currentTransactionContext();
  const below = top?.em.name === em.name && pinnedOver.has(top) ? pinnedOver.get(top) : top;
  const pinned = storage.run(below, () => new TransactionContext(em));
  pinnedOver.set(pinned, below);
  return storage.run(pinned, work);
}
