import { LeaseholdError } from '../../cache/errors.ts';
import type { DefaultConsistency } from '../../cache/reading/consistency.ts';
import type { Consistency } from '../../cache/reading/definition.ts';
import { refuseUnknownOptions, requireOptionsObject } from '../../cache/settings.ts';

export interface ReadOptions {
  /** `'bounded'` (default) keeps `maxStalenessMs`, `'strict'` sees every earlier commit, `'bypass'` asks Postgres. */
  consistency?: Consistency;
}

export type PlainMethod = 'find' | 'findOne' | 'findOneOrFail' | 'findAndCount';
export type ReadMethod = PlainMethod | 'count' | 'findAll' | 'findByCursor' | 'populate';

type OrmOption =
  | ('ctx' | 'lockMode' | 'filters' | 'refresh' | 'flushMode' | 'disableIdentityMap')
  | ('populate' | 'populateWhere' | 'populateFilter' | 'populateHints' | 'orderBy');

/** MikroORM's find options, of which only these matter here. */
export type FindOptions = ReadOptions & Partial<Record<OrmOption, unknown>> & { schema?: string };

const LIKE_CONSISTENCY = /^(?:read)?con?[cs]+(?:[aei][cs]+t?|t[aei]n[cs])\w*$/i;

/** For a call whose only option it is. A misspelt `consistency` would turn a strict read into a bounded one. */
export function consistencyOf(options: ReadOptions | undefined, preset: DefaultConsistency): Consistency {
  if (options != null) refuseUnknownOptions(options, ['consistency']);
  return preset.resolve(options?.consistency);
}

/** The same among MikroORM's options. Other unknown names pass, as a filter or a subclass may read them. */
export function consistencyAmong(options: FindOptions, preset: DefaultConsistency): Consistency {
  requireOptionsObject(options, 'consistency');
  for (const name in options) {
    if (name !== 'consistency' && LIKE_CONSISTENCY.test(name))
      throw new LeaseholdError('INVALID_OPTION', `There is no option ${name}. Use consistency.`);
  }
  return preset.resolve(options.consistency);
}
