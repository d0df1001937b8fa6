import type { EntityManager } from '@mikro-orm/postgresql';
import { override } from '../orm/override.ts';
import type { Scope } from './scope.ts';
import type { ScopeOptions, Scopes } from './scopes.ts';

/** A scope that is ended by hand or by `await using`. It is ambient only inside `run`. */
export interface ScopeHandle<Em = EntityManager> extends AsyncDisposable {
  readonly em: Em;
  /** Runs `fn` with this scope ambient, so that repositories and `orm.em` use it. */
  run<T>(fn: () => T): T;
  /** Ends the scope. Calling it again does nothing. */
  end(): void;
}

export function openScopeHandle(scopes: Scopes, options: ScopeOptions | undefined): ScopeHandle {
  const scope = scopes.open(options);
  let isBound = scope.borrowed;
  const end = (): void => scopes.close(scope, options?.onUnsaved);
  return {
    get em() {
      if (!isBound && !scope.ended) bindToScope(scopes, scope);
      isBound = true;
      return scope.em;
    },
    run: (fn) => scopes.enter(scope, fn),
    end,
    [Symbol.asyncDispose]: async () => end(),
  };
}

/** Used outside `run`, the EntityManager would resolve to whatever other scope is ambient there. */
function bindToScope(scopes: Scopes, scope: Scope): void {
  const { em } = scope;
  const isAmbient = (): boolean => {
    let current = scopes.current();
    while (current && current !== scope) current = current.parent;
    return current !== undefined;
  };
  override(
    em,
    'getContext',
    (original) => (validate) => (!scope.ended && isAmbient() ? original(validate) : em),
  );
  // Whether a statement may write is decided by the ambient scope.
  const inScope = <T>(call: () => T): T => (isAmbient() ? call() : scopes.enter(scope, call));
  // Looked up at each call, because ending the scope swaps the prototype.
  const call = (name: string, args: unknown[]): unknown =>
    Reflect.apply(Object.getPrototypeOf(em)[name], em, args);
  for (const name of ['transactional', 'begin', 'execute', 'callRoutine']) {
    Object.assign(em, { [name]: (...args: unknown[]) => inScope(() => call(name, args)) });
  }
  Object.assign(em, {
    createQueryBuilder(...args: unknown[]) {
      const builder = call('createQueryBuilder', args) as { execute(...args: unknown[]): unknown };
      override(
        builder,
        'execute',
        (execute) =>
          (...given) =>
            inScope(() => execute(...given)),
      );
      return builder;
    },
  });
}
