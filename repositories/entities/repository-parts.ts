import { LeaseholdError } from '../../cache/errors.ts';
import { getOrCreate } from '../../cache/support/maps.ts';
import { metaOf } from '../orm/metadata.ts';
import type { AnyEntityName, Meta } from '../orm/types.ts';
import { PlainReader } from '../plain/plain-reader.ts';
import type { Scopes } from '../scopes/scopes.ts';
import type { TransactionTracker } from '../scopes/transaction-tracker.ts';
import { ReadPath, type ReadPathOptions } from '../statements/read-path.ts';
import { EntityReader } from './entity-reader.ts';

/** A Leasehold: the awaited result of `createLeasehold()`. */
export interface RepositoryHost {
  sync(): Promise<void>;
}

interface Readers {
  readonly managed: EntityReader;
  readonly plain: PlainReader;
}

const partsByHost = new WeakMap<object, RepositoryParts>();

/** What the repositories of one Leasehold share. A subclass is constructed with the Leasehold alone, and finds it by that. */
export class RepositoryParts {
  readonly scopes: Scopes;
  readonly tracker: TransactionTracker;
  readonly #options: ReadPathOptions;
  readonly #readers = new Map<Meta, Readers>();

  constructor(scopes: Scopes, tracker: TransactionTracker, options: ReadPathOptions) {
    this.scopes = scopes;
    this.tracker = tracker;
    this.#options = options;
  }

  static of(db: RepositoryHost): RepositoryParts {
    const parts = partsByHost.get(db);
    if (parts) return parts;
    throw notALeasehold();
  }

  serve(db: RepositoryHost): void {
    partsByHost.set(db, this);
  }

  /** Every repository of an entity, subclassed or not, shares one cache. */
  readersOf(entity: AnyEntityName): Readers {
    const { scopes } = this;
    const { engine, userCode } = this.#options;
    const meta = metaOf(scopes.root, entity);
    return getOrCreate(this.#readers, meta, () => {
      const path = new ReadPath(meta, this.#options);
      return {
        managed: new EntityReader(path, scopes, engine.consistency),
        plain: new PlainReader(path, { engine, scopes, userCode }),
      };
    });
  }
}

export function notALeasehold(): LeaseholdError {
  return new LeaseholdError(
    'INVALID_ARGUMENT',
    'Expected a Leasehold. Pass the awaited result of createLeasehold().',
  );
}
