import type { Options } from '@mikro-orm/postgresql';

/** Adds what keeps MikroORM's schema diff from dropping Leasehold's triggers and schema. */
export function withLeasehold<OrmOptions extends Options>(ormOptions: OrmOptions): OrmOptions;
export function withLeasehold(ormOptions: Options): Options {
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
