export { type ErrorCode, LeaseholdError } from '../cache/errors.ts';
export type { CacheStats } from '../cache/reading/counters.ts';
export type { BypassReason, Consistency } from '../cache/reading/definition.ts';
export type { Logger, WarningCode } from '../cache/reporter.ts';
export type { Health, Stats } from '../cache/status.ts';
export type { CachedQuery, QueryDefinition } from '../repositories/queries/cached-query.ts';
export type { ReadOptions } from '../repositories/statements/read-options.ts';
export type { MissedStatement } from '../repositories/statements/miss-log.ts';
export type { MissReason } from '../repositories/statements/remedies.ts';
export type { Plain } from '../repositories/plain/plain-types.ts';
export { type PlainReads, ReadOnlyRepository } from '../repositories/entities/read-only-repository.ts';
export { Repository } from '../repositories/entities/repository.ts';
export {
  createLeasehold,
  type Leasehold,
  type LeaseholdOptions,
  type ScopeContext,
} from '../repositories/leasehold.ts';
export type { LoaderContext } from '../repositories/queries/loader-context.ts';
export type { MirrorView } from '../repositories/mirror/mirror-view.ts';
export type { Mirror, MirrorItem, MirrorOptions } from '../repositories/mirror/mirror.ts';
export type { WatchItem } from '../repositories/orm/catalog.ts';
export { withLeasehold } from '../repositories/orm/with-leasehold.ts';
export type { ReadOnlyEntityManager } from '../repositories/orm/bound-entity-manager.ts';
export type { ScopeHandle } from '../repositories/scopes/scope-handle.ts';
export type { ScopeOptions } from '../repositories/scopes/scopes.ts';
export type { TransactionOptions } from '../repositories/scopes/transaction-options.ts';
