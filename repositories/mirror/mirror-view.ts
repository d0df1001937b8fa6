import type { EntityName, Primary } from '@mikro-orm/core';
import { LeaseholdError } from '../../cache/errors.ts';
import { encodeKey } from '../../cache/support/encode-key.ts';
import { getOrCreate } from '../../cache/support/maps.ts';
import { isPlainObject } from '../../cache/support/plain-data.ts';
import type { Plain } from '../cached/plain-types.ts';
import type { AnyEntityName, Fields, Meta } from '../orm/types.ts';

/** One committed state of a mirror's tables. Values are compared exactly, as JavaScript spells them. */
export interface MirrorView {
  /** Every row, in the order of the primary key. */
  all<Entity extends object>(entity: EntityName<Entity>): readonly Plain<Entity>[];
  /** By primary key. A composite key is a list, in the order of its properties. */
  get<Entity extends object>(entity: EntityName<Entity>, key: Primary<Entity>): Plain<Entity> | undefined;
  /** By a declared index: `where` names exactly its properties. */
  find<Entity extends object>(
    entity: EntityName<Entity>,
    where: Partial<Plain<Entity>>,
  ): readonly Plain<Entity>[];
}

export interface MirroredTable {
  readonly meta: Meta;
  readonly indexes: readonly (readonly string[])[];
}

const NONE: readonly Fields[] = Object.freeze([]);

/** 7, 7n and '7' are one key, since an id from a URL is text. */
function spell(values: readonly unknown[]): string {
  const parts = values.flatMap((value) => (isPlainObject(value) ? Object.values(value) : [value]));
  return (
    encodeKey(
      parts.map((part) =>
        typeof part === 'number' || typeof part === 'bigint' ? `${part}` : (part ?? null),
      ),
    ) ?? ''
  );
}

function indexBy(rows: readonly Fields[], names: readonly string[]): Map<string, readonly Fields[]> {
  const index = new Map<string, Fields[]>();
  for (const row of rows) getOrCreate(index, spell(names.map((name) => row[name])), () => []).push(row);
  for (const matches of index.values()) Object.freeze(matches);
  return index;
}

export function createView(
  tables: readonly (MirroredTable & { readonly rows: readonly Fields[] })[],
  metaOf: (entity: AnyEntityName) => Meta,
): MirrorView {
  const byMeta = new Map(
    tables.map(({ meta, rows, indexes }) => [
      meta,
      {
        rows: Object.freeze(rows),
        byKey: indexBy(rows, meta.primaryKeys),
        indexes: new Map(indexes.map((names) => [names.toSorted().join(), indexBy(rows, names.toSorted())])),
      },
    ]),
  );
  const tableOf = (entity: AnyEntityName): NonNullable<ReturnType<typeof byMeta.get>> => {
    const table = byMeta.get(metaOf(entity));
    if (table) return table;
    throw new LeaseholdError(
      'INVALID_ARGUMENT',
      `${metaOf(entity).className} is not in this mirror. Add it to db.mirror().`,
    );
  };
  return {
    all: (entity) => tableOf(entity).rows as never,
    get: (entity, key) => tableOf(entity).byKey.get(spell([key].flat()))?.[0] as never,
    find(entity, where) {
      const names = Object.keys(where).toSorted();
      const index = tableOf(entity).indexes.get(names.join());
      if (!index) {
        throw new LeaseholdError(
          'INVALID_ARGUMENT',
          `The mirror has no index on (${names.join(', ')}). Declare it in indexes.`,
        );
      }
      return (index.get(spell(names.map((name) => (where as Fields)[name]))) ?? NONE) as never;
    },
  };
}
