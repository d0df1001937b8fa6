import type { EntityManager } from '@mikro-orm/postgresql';
import { encodeKey } from '../../cache/support/encode-key.ts';
import { copyData, isPlainObject, measureData } from '../../cache/support/plain-data.ts';
import type { Core } from '../core.ts';
import { hierarchyOf, isToOne } from '../orm/metadata.ts';
import type { Fields, Meta } from '../orm/types.ts';
import { hasComputedSql, involvedEntities, isUnfiltered, signalOf } from './hidden-inputs.ts';
import { RememberedReads, type Served } from './remembered-reads.ts';
import type { RepositoryRead, StatementCache } from './statement-cache.ts';

type Key = string | number | bigint;

const NO_OPTIONS = {};

/** `findOne` by primary key, without building the same SQL again: that is most of what such a hit would cost. */
export class KeyShortcut {
  readonly #meta: Meta;
  readonly #statements: StatementCache;
  readonly #core: Core;
  /** Each row as the ORM's driver maps it, or null. */
  readonly #remembered: RememberedReads<Fields | null>;
  readonly #involved: readonly Meta[];
  /** Learnt from the first read that goes the long way, so it is the ORM's own SQL. */
  #query: string | undefined;

  private constructor(core: Core, meta: Meta, statements: StatementCache) {
    this.#core = core;
    this.#remembered = new RememberedReads(core, statements);
    this.#meta = meta;
    this.#statements = statements;
    this.#involved = involvedEntities(core.scopes.root, meta, () => false);
  }

  static for(core: Core, meta: Meta, statements: StatementCache): KeyShortcut | undefined {
    const { root } = core.scopes;
    const [key, ...moreKeys] = meta.getPrimaryProps();
    const isSimple = (member: Meta): boolean =>
      !hasComputedSql(member) && !member.relations.some(({ eager }) => eager);
    if (!key || moreKeys.length > 0 || isToOne(key) || !hierarchyOf(root, meta).every(isSimple))
      return undefined;
    if (root.config.get('disableIdentityMap')) return undefined;
    return new KeyShortcut(core, meta, statements);
  }

  /** The key, if `where` is nothing but one. */
  keyOf(where: unknown): Key | undefined {
    const isCondition = isPlainObject(where) && Reflect.ownKeys(where).length === 1;
    const key = isCondition ? where[this.#meta.primaryKeys[0]!] : where;
    return typeof key === 'string' || typeof key === 'bigint' || Number.isFinite(key)
      ? (key as Key)
      : undefined;
  }

  async findOne(
    em: EntityManager,
    key: Key,
    read: RepositoryRead,
    longWay: (read: RepositoryRead) => Promise<unknown>,
  ): Promise<unknown> {
    const meta = this.#meta;
    const isPlain = em.schema === undefined && !em.getUnitOfWork().getById(meta.class, key as never);
    if (!isPlain || !(await isUnfiltered(em, this.#involved))) return longWay(read);
    if (this.#query === undefined) return this.#learn(em, key, read, longWay);

    await em.tryFlush(meta.class, NO_OPTIONS);
    const value = this.#databaseValue(em, key);
    const id = encodeKey(value);
    const mayHit =
      id && !read.bypass && !signalOf(em)?.aborted && this.#core.engine.freshness.allowsHit(read.startedAt);
    const remembered = mayHit ? this.#remembered.find(id) : undefined;
    const data =
      remembered && this.#remembered.use(remembered)
        ? remembered.value
        : await this.#readRow(em, id, value, read);
    if (!data) return null;
    const entity = em
      .getEntityFactory()
      .create(meta.class, copyData(data) as never, { merge: true, convertCustomTypes: true });
    await em.getEntityLoader().populate(meta.class, [entity], [], NO_OPTIONS);
    await em.getUnitOfWork().dispatchOnLoadEvent();
    return entity;
  }

  async #readRow(
    em: EntityManager,
    id: string | undefined,
    value: unknown,
    read: RepositoryRead,
  ): Promise<Fields | null> {
    const context = {
      id: em.id,
      ...em.getLoggerContext({ disableContextResolution: true }),
      signal: signalOf(em),
    };
    const served: Served = [];
    try {
      const [row] = await this.#statements.read({ ...read, served }, this.#query!, [value, 1], context);
      const data = row ? (em.getDriver().mapResult(row as never, this.#meta) as Fields) : null;
      // A polymorphic reference is mapped to a class instance, which callers could not be given copies of.
      return id && measureData(data) < Infinity ? this.#remembered.remember(id, served, data) : data;
    } catch (error) {
      throw em.getDriver().convertException(error as Error);
    }
  }

  async #learn(
    em: EntityManager,
    key: Key,
    read: RepositoryRead,
    longWay: (read: RepositoryRead) => Promise<unknown>,
  ): Promise<unknown> {
    const served: Served = [];
    const entity = await longWay({ ...read, served });
    const statement = served.length === 1 ? served[0]!.statement : undefined;
    if (
      statement?.params.length === 2 &&
      statement.params[0] === this.#databaseValue(em, key) &&
      statement.query.endsWith(' = ? limit ?') &&
      !statement.query.includes(' join ')
    ) {
      this.#query = statement.query;
    }
    return entity;
  }

  #databaseValue(em: EntityManager, key: Key): unknown {
    const { customType, name } = this.#meta.getPrimaryProp();
    return customType
      ? customType.convertToDatabaseValue(key, em.getPlatform(), {
          key: name,
          fromQuery: true,
          mode: 'query',
        })
      : key;
  }
}
