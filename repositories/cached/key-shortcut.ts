import type { EntityManager } from '@mikro-orm/postgresql';
import { isPlainObject } from '../../cache/support/plain-data.ts';
import { hierarchyOf, isToOne } from '../orm/metadata.ts';
import type { Fields, Meta } from '../orm/types.ts';
import { hasComputedSql, involvedEntities, isUnfiltered, signalOf } from './hidden-inputs.ts';
import type { RepositoryRead, StatementCache } from './statement-cache.ts';
import type { Rows } from './statement-loader.ts';

type Key = string | number | bigint;

const NO_OPTIONS = {};

/** `findOne` by primary key, without building the same SQL again: that is most of what such a hit would cost. */
export class KeyShortcut {
  readonly #meta: Meta;
  readonly #statements: StatementCache;
  readonly #involved: readonly Meta[];
  /** Learnt from the first read that goes the long way, so it is the ORM's own SQL. */
  #query: string | undefined;

  private constructor(meta: Meta, statements: StatementCache, involved: readonly Meta[]) {
    this.#meta = meta;
    this.#statements = statements;
    this.#involved = involved;
  }

  static for(root: EntityManager, meta: Meta, statements: StatementCache): KeyShortcut | undefined {
    const [key, ...moreKeys] = meta.getPrimaryProps();
    const isSimple = (member: Meta): boolean =>
      !hasComputedSql(member) && !member.relations.some(({ eager }) => eager);
    if (!key || moreKeys.length > 0 || isToOne(key) || !hierarchyOf(root, meta).every(isSimple))
      return undefined;
    if (root.config.get('disableIdentityMap')) return undefined;
    return new KeyShortcut(
      meta,
      statements,
      involvedEntities(root, meta, () => false),
    );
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
    if (!isPlain || !(await isUnfiltered(em, this.#involved, NO_OPTIONS))) return longWay(read);
    if (this.#query === undefined) return this.#learn(em, key, read, longWay);

    await em.tryFlush(meta.class, NO_OPTIONS);
    const context = {
      id: em.id,
      ...em.getLoggerContext({ disableContextResolution: true }),
      signal: signalOf(em),
    };
    let row: Rows[number] | undefined;
    try {
      [row] = await this.#statements.read(read, this.#query, [this.#databaseValue(em, key), 1], context);
    } catch (error) {
      throw em.getDriver().convertException(error as Error);
    }
    if (!row) return null;
    const data = em.getDriver().mapResult(row as never, meta) as Fields;
    const entity = em
      .getEntityFactory()
      .create(meta.class, data as never, { merge: true, convertCustomTypes: true });
    await em.getEntityLoader().populate(meta.class, [entity], [], NO_OPTIONS);
    await em.getUnitOfWork().dispatchOnLoadEvent();
    return entity;
  }

  async #learn(
    em: EntityManager,
    key: Key,
    read: RepositoryRead,
    longWay: (read: RepositoryRead) => Promise<unknown>,
  ): Promise<unknown> {
    const served: NonNullable<RepositoryRead['served']> = [];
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
