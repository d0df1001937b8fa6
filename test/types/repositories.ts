import {
  type Collection,
  defineConfig,
  defineEntity,
  type Hidden,
  type InferEntity,
  type LazyRef,
  MikroORM,
  type Opt,
  p,
  PrimaryKeyProp,
  type Ref,
} from '@mikro-orm/postgresql';
import { createLeasehold, type Plain, ReadOnlyRepository, Repository, withLeasehold } from 'leasehold';

type Same<A, B> = [A, B] extends [B, A] ? (0 extends 1 & A ? false : true) : false;
type Check<All extends true[]> = All;

// Reads have MikroORM's types.
const articles = db.repository(Article);
const populated = await articles.findOneOrFail(1, { populate: ['author.articles'], consistency: 'strict' });
populated.author.articles.$.getItems();
const [narrow] = await articles.find({ author: { name: 'ada' } }, { fields: ['title'] });
// @ts-expect-error -- it was not selected
void narrow!.slug;
// @ts-expect-error -- no such property
await articles.find({ tilte: 'x' });
// @ts-expect-error -- no such relation
await articles.findOne(1, { populate: ['editor'] });
// @ts-expect-error -- no such consistency
await articles.count({}, { consistency: 'eventual' });

// Subclasses keep their methods, and read-only ones have no writes.
class Articles extends Repository<Article> {
  bySlug(slug: string) {
    return this.findOne({ slug });
  }
}
class Catalogue extends ReadOnlyRepository<Article> {}
void (await db.repository(Article, Articles).bySlug('x'))?.title;
// @ts-expect-error -- read-only
db.readOnlyRepository(Article).persist(populated);
// @ts-expect-error -- read-only
await db.repository(Article, Catalogue).nativeDelete({});
// @ts-expect-error -- a read-only repository is not a repository
export const widened: Repository<Article> = db.readOnlyRepository(Article);

// Plain data of defined entities.
const flat = await articles.plain.findOneOrFail(1);
const deep = await articles.plain.findOneOrFail(1, { populate: ['author.articles'] });
const keys = await db.repository(Author).plain.findOneOrFail(1, { populate: ['articles:ref'] });
// @ts-expect-error -- immutable
flat.title = 'x';
// @ts-expect-error -- immutable
deep.author.articles.pop();
// @ts-expect-error -- it would lack properties that the type has
await articles.plain.find({}, { fields: ['title'] });

const Place = defineEntity({
  name: 'Place',
  embeddable: true,
  properties: { id: p.string(), keeper: () => p.manyToOne(Author) },
});
const Seat = defineEntity({
  name: 'Seat',
  properties: { article: () => p.manyToOne(Article).primary(), row: p.string().primary() },
  primaryKeys: ['article', 'row'],
});
interface Settings {
  id: string;
  sizes: number[];
}
const Venue = defineEntity({
  name: 'Venue',
  properties: {
    code: p.string().primary(),
    place: () => p.embedded(Place),
    places: () => p.embedded(Place).array(),
    literal: p.json<{ id: string; inner: { id: number } }>(),
    declared: p.json<Settings>(),
    anything: p.json<unknown>(),
    owner: () => p.manyToOne(Author).ref().nullable(),
    best: () => p.manyToOne(Seat),
    opened: p.datetime(),
    notes: p.text().lazy().ref(),
  },
});
type PlainVenue<Hint extends string = never> = Plain<InferEntity<typeof Venue>, Hint>;

export type Defined = Check<
  [
    Same<typeof flat.author, number>,
    Same<typeof deep.author.name, string>,
    Same<(typeof deep.author.articles)[number]['author'], number>,
    Same<typeof keys.articles, readonly number[]>,
    Same<keyof Plain<Author>, 'id' | 'name'>,
    Same<PlainVenue['place'], { id: string; keeper: number }>,
    Same<PlainVenue<'place.keeper'>['place']['keeper']['name'], string>,
    Same<PlainVenue['places'], readonly { id: string; keeper: number }[]>,
    Same<PlainVenue['literal'], { id: string; inner: { id: number } }>,
    Same<Exclude<PlainVenue['declared'], string>, { id: string; sizes: readonly number[] }>,
    Same<PlainVenue['anything'], unknown>,
    Same<PlainVenue['owner'], number | null | undefined>,
    Same<NonNullable<PlainVenue<'*'>['owner']>['articles'][number]['author']['name'], string>,
    Same<PlainVenue['best'], readonly [number, string]>,
    Same<PlainVenue['opened'], Date>,
    Same<PlainVenue['notes'], string | undefined>,
    Same<PlainVenue<'notes'>['notes'], string>,
  ]
>;

// Plain data of class entities.
declare class Country {
  [PrimaryKeyProp]?: 'code';
  code: string;
}
declare class Team {
  id: number;
  members: Collection<User>;
}
declare class Bare {
  id: number;
  name: string;
}
declare class Passport {
  [PrimaryKeyProp]?: never;
  id: string;
  issuer: Ref<Country>;
}
declare class Span {
  from: Date;
  length(): number;
}
declare class User {
  id: number;
  active: Opt<boolean>;
  password: Hidden<string>;
  roles: Opt<string[]>;
  preferences: Opt<{ id: string; dark: boolean }>;
  country: Country;
  team?: Team;
  manager: Ref<Bare>;
  deputy: LazyRef<Bare>;
  bare: Bare;
  passport: Passport;
  span: Span;
  get label(): string;
  greet(): void;
}
const user = {} as Plain<User>;
export const unbranded: [boolean, string, readonly string[], boolean] = [
  user.active,
  user.password,
  user.roles,
  user.preferences.dark,
];

export type Classes = Check<
  [
    Same<typeof user.country, string>,
    Same<typeof user.team, number | undefined>,
    Same<typeof user.manager, number>,
    Same<typeof user.deputy, number>,
    Same<Plain<User, 'deputy'>['deputy'], { id: number; name: string }>,
    // Nothing in its type says whether this is an entity or an embeddable.
    Same<typeof user.bare, number | { id: number; name: string }>,
    Same<Plain<User, 'bare'>['bare'], { id: number; name: string }>,
    Same<typeof user.passport, { id: string; issuer: string }>,
    Same<typeof user.span, { from: Date }>,
    Same<typeof user.label, string>,
    Same<Extract<keyof typeof user, 'greet'>, never>,
  ]
>;

// withLeasehold keeps the options' types.
const inline = await MikroORM.init(
  withLeasehold({ entities: [Article, Author], loadStrategy: 'joined', onQuery: (sql) => sql.trim() }),
);
inline.em.createQueryBuilder(Article);
await MikroORM.init(withLeasehold(defineConfig({ entities: [Article, Author] })));
await MikroORM.init(defineConfig(withLeasehold({ entities: [Article, Author] })));
const constant = [Article, Author] as const;
const fromConstant = await MikroORM.init(withLeasehold({ entities: constant }));
await createLeasehold({ orm: fromConstant, watch: constant });
await createLeasehold({
  orm: inline,
  watch: [Article, { entity: User, keys: [['a', 'b']] }, { table: 't' }],
});
// @ts-expect-error -- not a load strategy
withLeasehold({ loadStrategy: 'psychic' });
