import type { Options } from '@mikro-orm/postgresql';

// oxlint-disable-next-line typescript/no-explicit-any -- the options are invariant in their EntityManager
type AnyOptions = Options<any, Readonly<NonNullable<Options['entities']>>>;

/** Adds what keeps MikroORM's schema diff from dropping Leasehold's triggers and schema. */
export function withLeasehold<OrmOptions extends AnyOptions>(ormOptions: OrmOptions): OrmOptions;
export function withLeasehold(ormOptions: AnyOptions): AnyOptions {
  const { schemaGenerator } = ormOptions;
  return {
    ...ormOptions,
    schemaGenerator: {
      ...schemaGenerator,
      ignoreTriggers: true,
      ignoreSchema: [...new Set([...(schemaGenerator?.ignoreSchema ?? []), 'leasehold'])],
    },
  };
}
