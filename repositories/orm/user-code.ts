import { Configuration, JsonType, types } from '@mikro-orm/core';
import { EntityManager, PostgreSqlDriver } from '@mikro-orm/postgresql';
import { classPrototypeOf } from './bound-entity-manager.ts';
import { hasLoadHooks } from './hook-results.ts';
import { override } from './override.ts';
import type { Fields, Meta, Property } from './types.ts';

/*
 * A fast path answers a call without running all of MikroORM's code for it. That is right only where the code that
 * it skips is MikroORM's own. Everything here says so by a list of what is known, and takes the rest for the user's.
 */

const READ_METHODS = [
  'find',
  'findOne',
  'findOneOrFail',
  'findAndCount',
  'count',
  'processWhere',
  'applyFilters',
];
const DRIVER_METHODS = [
  'find',
  'findOne',
  'count',
  'createQueryBuilder',
  'createQueryBuilderFromOptions',
  'mapResult',
];
const STOCK_EM = methodsOf(EntityManager.prototype, READ_METHODS);
const STOCK_DRIVER = methodsOf(PostgreSqlDriver.prototype, DRIVER_METHODS);
const STOCK_TYPES: ReadonlySet<unknown> = new Set(Object.values(types));
/** applyFilters returns this very object only if no filter is active, not even one that gives no condition. */
const UNFILTERED = {};

type Methods = readonly (readonly [name: string, method: unknown])[];

function methodsOf(object: object, names: readonly string[]): Methods {
  return names.map((name) => [name, (object as Fields)[name]]);
}

function stillHas(object: object, methods: Methods): boolean {
  for (const [name, method] of methods) if ((object as Fields)[name] !== method) return false;
  return true;
}

/** Finds the application's code on the way of one ORM's reads. */
export class UserCode {
  readonly #root: EntityManager;
  readonly #defaults = new Configuration({ driver: PostgreSqlDriver }, false);
  readonly #wasDriverStock: boolean;
  /** The driver's and the connection's methods with our own wrappers on, once those are in place. */
  #tapped: { readonly driver: Methods; readonly connection: Methods } | undefined;
  #filtersAdded = 0;

  /** Make it before the driver is tapped, and call `attach` after. */
  constructor(root: EntityManager) {
    const driver = root.getDriver();
    this.#root = root;
    this.#wasDriverStock =
      Object.getPrototypeOf(driver) === PostgreSqlDriver.prototype && stillHas(driver, STOCK_DRIVER);
  }

  /** Returns the way to undo it. */
  attach(): () => void {
    const root = this.#root;
    this.#tapped = {
      driver: methodsOf(root.getDriver(), DRIVER_METHODS),
      connection: methodsOf(root.getConnection('write'), ['execute', 'prepareQuery']),
    };
    return override(root, 'addFilter', (addFilter) => (filter) => {
      this.#filtersAdded++;
      addFilter(filter);
    });
  }

  /** Rises when the root EntityManager gains a filter or a subscriber. It never loses one. */
  get rootVersion(): number {
    return this.#filtersAdded + this.#root.getEventManager().getSubscribers().size;
  }

  hasQueryHook(): boolean {
    return this.#root.config.get('onQuery') !== this.#defaults.get('onQuery');
  }

  /** Whether a connection taken from the pool here would get a role or settings that are in no key. */
  shapesConnections(): boolean {
    const { config } = this.#root;
    if (config.get('onReserveConnection')) return true;
    if (config.get('sessionContext') !== 'connection') return false;
    return config.get('context')(config.get('contextName'))?.getSessionContext() !== undefined;
  }

  /** Whether only MikroORM's code runs between the driver's arguments and their SQL. */
  isDriverStock(): boolean {
    const driver = this.#root.getDriver();
    return (
      this.#wasDriverStock &&
      !this.hasQueryHook() &&
      stillHas(PostgreSqlDriver.prototype, STOCK_DRIVER) &&
      stillHas(driver, this.#tapped!.driver) &&
      stillHas(driver.getConnection('write'), this.#tapped!.connection)
    );
  }

  /** The same from a call of `em` on, but for filters and hooks. */
  isManagerStock(em: EntityManager): boolean {
    const prototype = classPrototypeOf(em);
    if (prototype !== EntityManager.prototype || !stillHas(prototype, STOCK_EM)) return false;
    for (const name of READ_METHODS) if (Object.hasOwn(em, name)) return false;
    return em.config.get('hydrator') === this.#defaults.get('hydrator') && this.isDriverStock();
  }
}

/** Whether the SQL and the mapped rows of this entity follow from a call's arguments, and those rows are plain data. */
export function hasFixedSql(meta: Meta): boolean {
  return (
    !meta.virtual && meta.props.every((prop) => !prop.formula && !prop.polymorphic && !writesOwnSql(prop))
  );
}

function writesOwnSql({ customType, customTypes = [] }: Property): boolean {
  return [customType, ...customTypes].some(
    (type) =>
      type &&
      type.constructor !== JsonType &&
      (type.convertToJSValueSQL ?? type.convertToDatabaseValueSQL) !== undefined,
  );
}

/** Whether a row becomes this entity's values with no constructor or accessor of the application's. */
export function hasStockValues(meta: Meta): boolean {
  const isStock = ({ getter, setter, accessor, embeddable, targetMeta }: Property): boolean =>
    !(getter || setter || accessor) &&
    (!embeddable || (targetMeta!.polymorphs ?? [targetMeta!]).every(hasStockValues));
  return !meta.forceConstructor && meta.props.every(isStock);
}

export function isStockType(type: object): boolean {
  return STOCK_TYPES.has(type.constructor);
}

/** It asks the ORM, because filters that are added at run time are private to each EntityManager. */
export async function hasFiltersOrHooks(em: EntityManager, entities: readonly Meta[]): Promise<boolean> {
  try {
    for (const meta of entities) {
      // A relation's own options can switch on filters that are otherwise off.
      if (hasLoadHooks(em, meta) || meta.relations.some((prop) => prop.filters)) return true;
      if ((await em.applyFilters(meta.class, UNFILTERED, {}, 'read', {})) !== UNFILTERED) return true;
    }
    return false;
  } catch {
    // A filter that lacks its arguments. The full read will say so.
    return true;
  }
}
