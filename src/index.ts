export { type ErrorCode, LeaseholdError } from '../cache/errors.ts';
export type { CacheStats } from '../cache/reading/counters.ts';
export type { BypassReason, Consistency } from '../cache/reading/definition.ts';
export type { Logger, WarningCode } from '../cache/reporter.ts';
export type { Health, Stats } from '../cache/status.ts';
export type { CachedQuery, QueryDefinition } from '../repositories/cached-query.ts';
export type { ReadOptions } from '../repositories/cached/entity-reader.ts';
export type { Plain } from '../repositories/cached/plain-types.ts';
export { type PlainReads, ReadOnlyRepository } from '../repositories/cached/read-only-repository.ts';
export { Repository } from '../repositories/cached/repository.ts';
export {
  createLeasehold,
  type Leasehold,
  type LeaseholdOptions,
  type ScopeContext,
} from '../repositories/leasehold.ts';
export type { LoaderContext } from '../repositories/loader-context.ts';
export type { MirrorView } from '../repositories/mirror/mirror-view.ts';
export type { Mirror, MirrorItem, MirrorOptions } from '../repositories/mirror/mirror.ts';
export type { WatchItem } from '../repositories/orm/catalog.ts';
export { withLeasehold } from '../repositories/orm/with-leasehold.ts';
export type { ReadOnlyEntityManager } from '../repositories/scopes/guards.ts';
export type { ScopeHandle } from '../repositories/scopes/scope-handle.ts';
export type { ScopeOptions } from '../repositories/scopes/scopes.ts';
export type { TransactionOptions } from '../repositories/scopes/transactions.ts';
