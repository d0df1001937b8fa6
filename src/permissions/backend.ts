import type { Loaded } from '../../cache/reading/definition.ts';
import type { OpenTransaction } from '../../repositories/scopes/transaction-tracker.ts';
import type { UserRecord } from './explanation.ts';
import type { UserGrants } from './grants.ts';

/** Where grants come from: the `rbac` tables, or a source of the user's. */
export interface Backend {
  readonly name: string;
  readonly shape: string;
  /** Whether `load` takes many users at once. */
  readonly batches: boolean;
  load(users: readonly string[], signal: AbortSignal): Promise<Loaded<UserGrants>[]>;
  loadInside(transaction: OpenTransaction, user: string): Promise<UserGrants>;
  /** Never from the cache. */
  describe(transaction: OpenTransaction | undefined, user: string): Promise<UserRecord>;
}
