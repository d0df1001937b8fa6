import { createLeasehold } from 'leasehold';
import type { Contender, Questions } from '../lanes/contender.ts';
import type { ReaderSpec } from '../lanes/lanes.ts';
import { openOrm } from '../support/service.ts';
import { article, articleEntity } from '../workloads/articles.ts';
import { seededRandom } from '../workloads/random.ts';
import { unanswered } from './leasehold.ts';
import { DAY_MS, openBareOrm } from './mikro-orm.ts';

const Article = articleEntity('articles');
const READS_PER_ARTICLE = 5;

async function openRepository(url: string) {
  const db = await createLeasehold({ orm: await openOrm(url, [Article]), watch: [Article] });
  return { db, articles: db.repository(Article), loads: () => unanswered(db) };
}

/** Each reads one row by its key, in a scope or fork that is new for that read. */
const READERS = {
  async managed(url, ids) {
    const { db, articles, loads } = await openRepository(url);
    return { ask: (at) => db.scope(() => articles.findOne(ids[at]!)), loads };
  },
  async plain(url, ids) {
    const { db, articles, loads } = await openRepository(url);
    return { ask: (at) => db.scope(() => articles.plain.findOne(ids[at]!)), loads };
  },
  async namedKey(url, ids) {
    const { orm, loads } = await openBareOrm(url, Article);
    return {
      ask: (at) => orm.em.fork().findOne(Article, ids[at]!, { cache: [`article:${ids[at]}`, DAY_MS] }),
      loads,
    };
  },
  async derivedKey(url, ids) {
    const { orm, loads } = await openBareOrm(url, Article);
    return { ask: (at) => orm.em.fork().findOne(Article, ids[at]!, { cache: DAY_MS }), loads };
  },
  async uncached(url, ids) {
    const { orm } = await openBareOrm(url, Article);
    return { ask: (at) => orm.em.fork().findOne(Article, ids[at]!) };
  },
} satisfies Record<string, (url: string, ids: readonly number[]) => Promise<Contender>>;

export type ReaderName = keyof typeof READERS;

export async function setUpReader({ reader, articles, url }: ReaderSpec): Promise<[Contender, Questions]> {
  const below = seededRandom(3);
  const ids = Array.from(
    { length: READS_PER_ARTICLE * articles },
    (_, at) => 1 + (at < articles ? at : below(articles)),
  );
  const rows = Array.from({ length: articles }, (_, at) => article(at + 1));
  const normalise = (row: unknown) => ({ ...(row as object) });
  return [
    await READERS[reader](url, ids),
    { answers: ids.map((id) => rows[id - 1]), fillCount: articles, normalise },
  ];
}
