import { ReferenceKind } from '@mikro-orm/core';
import type { EntityManager } from '@mikro-orm/postgresql';
import { LeaseholdError } from '../../cache/errors.ts';
import type { TableRequest } from '../../cache/postgres/table-request.ts';
import { parseTableName, qualifiedName, type TableName } from '../../cache/postgres/table-name.ts';
import type { Reporter } from '../../cache/reporter.ts';
import { invalidOption, refuseUnknownOptions } from '../../cache/settings.ts';
import { getOrCreate } from '../../cache/support/maps.ts';
import { isPlainObject } from '../../cache/support/plain-data.ts';
import { hasOwnColumns, hierarchyOf, isInline, isToOne, metaOf } from './metadata.ts';
import { lookUpTables } from './table-look-up.ts';
import type { AnyEntityName, Meta, Property } from './types.ts';

interface WatchOptions {
  /**
   * Columns whose values writes should record; a nested list is one composite key.
   * They add to an entity's own keys, and replace those of a table's constraints.
   */
  keys?: readonly (string | readonly string[])[];
  /** `false` spares writers NOTIFY's commit lock, and leaves the table to the heartbeat. */
  notify?: boolean;
}

export type WatchItem =
  | AnyEntityName
  | (WatchOptions & { entity: AnyEntityName; /** For an entity whose schema is `*`. */ schema?: string })
  | (WatchOptions & { /** `name` or `schema.name`. */ table: string });

interface Wanted extends TableName {
  /** Undefined leaves the choice to the table's constraints. */
  readonly keys: string[][] | undefined;
  readonly notify: boolean;
  readonly mayBeMissing?: boolean;
}

/** Maps entities and names to tables, the way the ORM's own connections resolve them. */
export class Catalog {
  readonly #em: EntityManager;
  readonly #reporter: Reporter;
  /** Where the ORM's search path finds each unqualified name. */
  readonly #schemaByName = new Map<string, string>();
  readonly #tablesByEntity = new Map<Meta, TableName[]>();
  readonly #entitiesByTable = new Map<string, Meta[]>();

  constructor(em: EntityManager, reporter: Reporter) {
    this.#em = em;
    this.#reporter = reporter;
  }

  /** An unqualified name that was never watched gets an id that matches no watched table. */
  idOf({ schema, name }: TableName): string {
    return qualifiedName(schema ?? this.#schemaByName.get(name) ?? '', name);
  }

  /** For a name that the search path was found to resolve to this schema. */
  noteOnPath(name: string, schema: string): void {
    if (!this.#schemaByName.has(name)) this.#schemaByName.set(name, schema);
  }

  /** One table, or several where each class of a hierarchy has its own. */
  tablesOf(meta: Meta): TableName[] {
    return getOrCreate(this.#tablesByEntity, meta, () =>
      hierarchyOf(this.#em, meta)
        .map((member) => this.#tableOf(member))
        .filter((table, at, all) => all.findIndex(({ name }) => name === table.name) === at),
    );
  }

  /** Every entity that may be stored in one of these tables, in whichever schema. */
  entitiesIn(tableIds: readonly string[]): Meta[] {
    return tableIds.flatMap((id) =>
      getOrCreate(this.#entitiesByTable, id, () =>
        this.#entities().filter(
          (meta) =>
            (hasTable(meta) || meta.view) &&
            id.endsWith(qualifiedName('', meta.tableName).slice('""'.length)),
        ),
      ),
    );
  }

  async resolve(items: readonly WatchItem[] | 'all'): Promise<TableRequest[]> {
    if (items !== 'all' && !Array.isArray(items))
      throw invalidOption('watch', "'all', or a list of entities, { entity } or { table }");
    const allWanted =
      items === 'all'
        ? this.#everyTable()
        : items.flatMap((item: WatchItem) => this.#expand(item, items.length === 1));
    const { searchPath, currentSchema, tables } = await lookUpTables(this.#em, allWanted);
    const requests = new Map<string, TableRequest>();
    const missing = new Set<string>();
    allWanted.forEach((wanted, position) => {
      const { onPath, keys, kind } = tables[position]!;
      const { name, notify } = wanted;
      if (items === 'all' && kind !== 'r' && kind !== 'p') {
        if (kind === null && !wanted.mayBeMissing) missing.add(name);
        return;
      }
      if (onPath !== null) this.#schemaByName.set(name, onPath);
      const schema = wanted.schema ?? onPath ?? currentSchema;
      const earlier = requests.get(qualifiedName(schema, name));
      requests.set(qualifiedName(schema, name), {
        schema,
        name,
        keys: [...(earlier?.keys ?? []), ...(wanted.keys ?? keys)],
        notify: notify || (earlier?.notify ?? false),
        session: { searchPath, isBare: schema === onPath },
      });
    });
    if (missing.size > 0) {
      this.#reporter.warn(
        'NOT_CACHED',
        `These tables do not exist yet: ${[...missing].join(', ')}. Call db.watch('all') after your migrations.`,
      );
    }
    return [...requests.values()];
  }

  /** The permission tables are left to `createPermissions`, and a tenant's may exist only in its own schema. */
  #everyTable(): Wanted[] {
    return this.#entities()
      .filter((meta) => hasTable(meta) && !(meta.schema === 'rbac' && meta.className.startsWith('Rbac')))
      .flatMap((meta) =>
        this.#expand(meta.class, false).map((wanted) => ({ ...wanted, mayBeMissing: meta.schema === '*' })),
      );
  }

  #expand(item: WatchItem, isAlone: boolean): Wanted[] {
    if (typeof item === 'string' && !this.#em.getMetadata().find(item)) {
      throw new LeaseholdError(
        'INVALID_ARGUMENT',
        `${item} is not an entity of this ORM. Give a table as { table }.`,
      );
    }
    const options = (isPlainObject(item) ? item : { entity: item }) as WatchOptions & {
      entity?: AnyEntityName;
      schema?: string;
      table?: string;
    };
    const { entity, schema, table, notify = true } = options;
    refuseUnknownOptions(options, [
      ...(table === undefined ? ['entity', 'schema'] : ['table']),
      'keys',
      'notify',
    ]);
    const keys = Array.isArray(options.keys)
      ? options.keys.map((key) => [key].flat() as string[])
      : undefined;
    const areNames = keys?.every(
      (key) => key.length > 0 && key.every((column) => typeof column === 'string'),
    );
    if (options.keys !== undefined && !areNames) throw invalidOption('keys', 'a list of column names');
    if (typeof notify !== 'boolean') throw invalidOption('notify', 'true or false');
    if (schema !== undefined && (typeof schema !== 'string' || schema === '' || schema === '*')) {
      throw invalidOption('schema', 'the name of one schema');
    }
    if (table !== undefined) return [{ ...parseTableName(table), keys, notify }];

    // MikroORM drops a base class with no table from its metadata.
    if (!isAlone && this.#isBaseClass(entity!)) return [];
    const meta = metaOf(this.#em, entity!);
    // Lists of entities include those that have no table. That is a mistake only where nothing else is listed.
    if (meta.embeddable || (!isAlone && !hasTable(meta))) return [];
    if (!hasTable(meta)) {
      throw new LeaseholdError(
        'CANNOT_WATCH',
        `${meta.className} has no table. Watch the tables that it reads.`,
      );
    }
    const hierarchy = hierarchyOf(this.#em, meta);
    const pivots = hierarchy
      .flatMap(({ relations }) => relations)
      .filter(({ kind }) => kind === ReferenceKind.MANY_TO_MANY)
      // An inherited copy of a relation may not know its pivot, which the owning side always does.
      .map((prop) => prop.pivotEntity ?? prop.targetMeta?.properties[prop.mappedBy]?.pivotEntity)
      .flatMap((pivot) => (pivot ? metaOf(this.#em, pivot) : []));
    const extraKeys = (keys ?? []).map((names) => {
      const key = columnsOf(meta, names);
      // Under table-per-type inheritance, a column may be in a parent's table.
      const holder = [meta, ...hierarchy].find((member) => holdsColumns(member, key)) ?? meta;
      return { ...this.#tableOf(holder, schema), keys: [key], notify };
    });
    return [
      ...[...hierarchy, ...pivots].map((member) => ({
        ...this.#tableOf(member, schema),
        keys: keysOf(member),
        notify,
      })),
      ...extraKeys,
    ];
  }

  #isBaseClass(entity: AnyEntityName): boolean {
    if (!entity || this.#em.getMetadata().find(entity)) return false;
    const { meta, prototype } = entity as { meta?: Meta; prototype?: object };
    return meta?.abstract === true || this.#entities().some((one) => prototype?.isPrototypeOf(one.prototype));
  }

  #entities(): Meta[] {
    return [...this.#em.getMetadata().getAll().values()] as Meta[];
  }

  #tableOf(meta: Meta, schema?: string): TableName {
    const resolved = this.#em.getDriver().getSchemaName(meta, schema === undefined ? {} : { schema });
    // MikroORM leaves "public" out of its SQL, so the search path decides which table that is.
    const isBare = resolved === '*' || resolved === this.#em.getPlatform().getDefaultSchemaName();
    return { schema: isBare ? undefined : resolved, name: meta.tableName };
  }
}

function hasTable(meta: Meta): boolean {
  return (
    Boolean(meta.tableName) &&
    !meta.embeddable &&
    !meta.virtual &&
    !meta.view &&
    !(meta.abstract && !meta.root.inheritanceType)
  );
}

/** Each name is a property, a path into an embeddable, or else a column. */
function columnsOf(meta: Meta, names: readonly string[]): string[] {
  return names.flatMap((name) => {
    const prop = meta.properties[name] ?? meta.props.find((each) => pathOf(meta, each) === name);
    return prop?.fieldNames ?? [name];
  });
}

function pathOf(meta: Meta, { name, embedded }: Property): string {
  return embedded ? `${pathOf(meta, meta.properties[embedded[0]]!)}.${embedded[1]}` : name;
}

/** The properties that have columns in the entity's own table. */
function storedProperties(meta: Meta): Property[] {
  const isInsideJson = (prop: Property): boolean =>
    prop.embedded !== undefined && !isInline(meta.properties[prop.embedded[0]]!);
  return (meta.inheritanceType === 'tpt' && meta.ownProps ? meta.ownProps : meta.props).filter(
    (prop) => hasOwnColumns(prop) && !isInline(prop) && !isInsideJson(prop),
  );
}

function holdsColumns(meta: Meta, columns: readonly string[]): boolean {
  const held = [
    ...columnsOf(meta, meta.primaryKeys),
    ...storedProperties(meta).flatMap((prop) => prop.fieldNames),
  ];
  return columns.every((column) => held.includes(column));
}

/** The primary key first, then unique keys, then foreign keys: the order in which they narrow a read. */
function keysOf(meta: Meta): string[][] {
  const own = storedProperties(meta);
  return [
    columnsOf(meta, meta.primaryKeys),
    ...own.filter((prop) => prop.unique).map((prop) => prop.fieldNames),
    ...meta.uniques.map(({ properties }) => columnsOf(meta, [properties ?? []].flat() as string[])),
    ...own.filter(isToOne).map((prop) => prop.fieldNames),
  ].filter((key) => key?.length > 0 && holdsColumns(meta, key));
}
