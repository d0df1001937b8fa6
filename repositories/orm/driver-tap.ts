import { QueryFlag } from '@mikro-orm/core';
import type { EntityManager } from '@mikro-orm/postgresql';
import { encodeKey } from '../../cache/support/encode-key.ts';
import { words } from '../../cache/support/words.ts';
import { override, undoAll } from './override.ts';
import type { AnyEntityName, Fields, Meta } from './types.ts';

/** A `find` or a `count` as it reaches the driver: filters and subclasses have had their say. */
export interface DriverRead {
  readonly meta: Meta;
  readonly options: Fields;
  /** Spells all that decides the SQL. Undefined for a call with anything that is not on the lists below. */
  key(): string | undefined;
  /** Resolves to mapped rows, or to a count. */
  run(): Promise<unknown>;
  runObserved(): Promise<unknown>;
  /** Whether `runObserved` has asked the EntityManager for something that is in no key, such as the filters of a join. */
  readonly hasAskedForMore: boolean;
}

type Read = (entity: AnyEntityName, where: unknown, options?: Fields) => Promise<unknown>;

const KEYED_OPTIONS = words(`
  where orderBy limit offset schema fields exclude strategy flags filters populate populateWhere
  _populateWhere populateFilter populateOrderBy populateHints _partitionLimit convertCustomTypes`);
/** These do not change which rows come back. */
const IGNORED_OPTIONS = words(`
  em signal inflightQueryAbortStrategy logging loggerContext connectionType cache refresh flushMode
  disableIdentityMap failHandler strict visited filtered lookup validate ignoreLazyScalarProperties`);
const KEYED_FLAGS = new Set<unknown>([QueryFlag.PAGINATE, QueryFlag.DISABLE_PAGINATE]);
/** What the driver asks of the EntityManager for any read. The key has the schema, and a session rules one out. */
const ROUTINE_QUESTIONS = words(`
  id config schema getSessionContext getTransactionSessionContext tryCache storeCache`);

/** `handlerHere` is asked at each read, and gives nothing for one that is none of our business. */
export function tapDriver(
  root: EntityManager,
  handlerHere: () => { serveDriverRead(read: DriverRead): Promise<unknown> } | undefined,
): () => void {
  const driver = root.getDriver() as unknown as Record<'find' | 'count', Read>;
  return undoAll(
    (['find', 'count'] as const).map((method) =>
      override(driver, method, (original) => (entity, where, options) => {
        const handle = handlerHere();
        if (!handle || !options) return original(entity, where, options);
        return handle.serveDriverRead(new Tapped(root, method, original, entity, where, options));
      }),
    ),
  );
}

class Tapped implements DriverRead {
  readonly options: Fields;
  hasAskedForMore = false;
  readonly #root: EntityManager;
  readonly #method: string;
  readonly #original: Read;
  readonly #entity: AnyEntityName;
  readonly #where: unknown;

  constructor(
    root: EntityManager,
    method: string,
    original: Read,
    entity: AnyEntityName,
    where: unknown,
    options: Fields,
  ) {
    this.#entity = entity;
    this.options = options;
    this.#root = root;
    this.#method = method;
    this.#original = original;
    this.#where = where;
  }

  get meta(): Meta {
    return this.#root.getMetadata(this.#entity) as Meta;
  }

  key(): string | undefined {
    const { options } = this;
    if ((options.em as EntityManager | undefined)?.getSessionContext()) return undefined;
    return keyOf(this.#root, this.#method, this.meta, this.#where, options);
  }

  run(): Promise<unknown> {
    return this.#original.call(undefined, this.#entity, this.#where, this.options);
  }

  runObserved(): Promise<unknown> {
    const em = this.options.em as EntityManager | undefined;
    const options = { ...this.options, em: em && observed(em, () => (this.hasAskedForMore = true)) };
    return this.#original.call(undefined, this.#entity, this.#where, options);
  }
}

function keyOf(
  root: EntityManager,
  method: string,
  meta: Meta,
  where: unknown,
  options: Fields,
): string | undefined {
  const flags = [options.flags ?? []].flat();
  const condition = encodeKey(where);
  if (!condition || meta.virtual || options.schema === '*' || !flags.every((flag) => KEYED_FLAGS.has(flag)))
    return undefined;
  let key = `${method} ${meta._id} ${encodeKey(root.config.get('schema'))} ${condition}`;
  for (const name in options) {
    if (options[name] === undefined || IGNORED_OPTIONS.has(name)) continue;
    const value = KEYED_OPTIONS.has(name) ? encodeKey(options[name]) : undefined;
    if (value === undefined) return undefined;
    key += ` ${name} ${value}`;
  }
  return key;
}

function observed(em: EntityManager, onOtherQuestion: () => void): EntityManager {
  return new Proxy(em, {
    get(target, name) {
      if (!ROUTINE_QUESTIONS.has(String(name))) onOtherQuestion();
      const value: unknown = Reflect.get(target, name);
      return typeof value === 'function' ? value.bind(target) : value;
    },
  });
}
