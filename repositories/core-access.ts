import { LeaseholdError } from '../cache/errors.ts';
import type { Core } from './core.ts';

const cores = new WeakMap<object, Core>();

export function attachCore(db: object, core: Core): void {
  cores.set(db, core);
}

/** How the library's other parts get inside a Leasehold, without its having public members for them. */
export function coreOf(db: object): Core {
  const core = cores.get(db);
  if (core) return core;
  throw new LeaseholdError(
    'INVALID_ARGUMENT',
    'Expected a Leasehold. Pass the awaited result of createLeasehold().',
  );
}
