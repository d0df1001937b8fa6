import { AsyncResource } from 'node:async_hooks';

const root = new AsyncResource('leasehold');

/**
 * Runs `work` outside the caller's async context. Shared work must not see one caller's transaction or
 * tenant, and a timer or socket made inside a scope would keep that scope's entities alive.
 */
export function detached<T>(work: () => T): T {
  return root.runInAsyncScope(work);
}
