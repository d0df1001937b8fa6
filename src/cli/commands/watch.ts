import { once } from 'node:events';
import { LeaseholdError } from '../../../cache/errors.ts';
import { ChangeFeed } from '../../../cache/freshness/change-feed.ts';
import { Lease } from '../../../cache/freshness/lease.ts';
import { Listener } from '../../../cache/freshness/listener.ts';
import { WatchedTables } from '../../../cache/freshness/watched-tables.ts';
import type { Query } from '../../../cache/postgres/connections.ts';
import { Reporter, type WarningCode } from '../../../cache/reporter.ts';
import { POLL_INTERVAL_MS } from '../../../cache/settings.ts';
import { ignore } from '../../../cache/support/deferred.ts';
import { getOrCreate } from '../../../cache/support/maps.ts';
import { EVERY_ROW, journalTextOf, type Tag } from '../../../cache/tags.ts';
import { RBAC_WATCH } from '../../permissions/rbac/tables.ts';
import type { Options } from '../arguments.ts';
import { isInstalled, listenConfig, withDatabase } from '../database.ts';
import { EXIT, type ExitCode } from '../exit-codes.ts';
import type { Output } from '../output.ts';
import { triggeredTables } from '../triggered-tables.ts';

const HEARTBEAT_MS = 500;
const LOOK_FOR_TABLES_MS = 2000;

/** The library's own words are about a cache, and there is none here. */
const WORDING: Partial<Record<WarningCode, string>> = {
  CATCH_UP_FAILED: 'The journal cannot be read. Trying again.',
  CACHE_RESET: 'The database restarted, or the journal was pruned, so some changes may not have been shown.',
  LISTENER_LOST: 'The LISTEN connection failed. Polling until it is back.',
  LISTENER_DEAF: 'NOTIFY does not arrive, so polling. Behind a transaction pooler, give --listen-url.',
};

class WatchReporter extends Reporter {
  override warn(code: WarningCode, message: string, subject?: string): void {
    super.warn(code, WORDING[code] ?? message, subject);
  }
}

/** Follows the journal with the parts that a service uses, so it shows what a service would evict. */
export async function watch(options: Options, output: Output): Promise<ExitCode> {
  const { timeoutMs } = options;
  const config = listenConfig(options);
  const named = [...options.tables, ...(options.permissions ? RBAC_WATCH : [])];
  const reporter = new WatchReporter('', { warn: (line) => output.note(line) });
  const tables = new WatchedTables(reporter);
  const addTables = async (query: Query): Promise<void> => {
    for (const table of named.length > 0 ? named : await triggeredTables(query))
      tables.add({ ...table, keys: [] });
  };

  await withDatabase(timeoutMs, async ({ query }) => {
    if (!(await isInstalled(query))) {
      throw new LeaseholdError(
        'NOT_INSTALLED',
        'The database lacks the schema leasehold. Run `leasehold install`.',
      );
    }
    const feed: ChangeFeed = new ChangeFeed({
      query,
      tables,
      reporter,
      lease: new Lease(HEARTBEAT_MS),
      heartbeatMs: HEARTBEAT_MS,
      pollIntervalMs: POLL_INTERVAL_MS,
      // The first catch-up has no position yet, and calls every table changed.
      onChange: (tags) => feed.position && show(tags, output),
      setMuted: (isMuted) => listener.setMuted(isMuted),
    });
    const onRing = (): void => feed.ring();
    const listener: Listener = new Listener({
      config,
      query,
      reporter,
      timeoutMs,
      probeWaitMs: timeoutMs,
      onRing,
    });
    const looking = setInterval(() => addTables(query).catch(ignore), LOOK_FOR_TABLES_MS);
    try {
      await addTables(query);
      await feed.catchUp();
      const unwatched = tables
        .all()
        .find(({ id }) => named.length > 0 && tables.whyUntrackable(id) === 'untracked-table');
      if (unwatched) {
        throw new LeaseholdError(
          'CANNOT_WATCH',
          `Cannot watch ${unwatched.id}: ${unwatched.shape?.fault?.message}.`,
        );
      }
      const stopped = Promise.race([once(process, 'SIGINT'), once(process, 'SIGTERM'), output.readerGone]);
      void listener.start();
      output.note(
        `Watching ${
          tables
            .all()
            .map(({ id }) => id)
            .join(', ') || 'no tables yet'
        }. Stop with Ctrl-C.`,
      );
      await stopped;
    } finally {
      clearInterval(looking);
      feed.close();
      await listener.close();
    }
  });
  return EXIT.yes;
}

function show(tags: readonly Tag[], output: Output): void {
  const time = new Date().toISOString();
  const byTable = new Map<string, Tag[]>();
  for (const tag of tags) getOrCreate(byTable, tag.table, () => []).push(tag);
  for (const [table, own] of byTable) {
    const wholeTable = own.some(({ key, value }) => key === '' && value === EVERY_ROW);
    const keyed = new Map(own.filter(({ key }) => key !== '').map((tag) => [journalTextOf(tag), tag]));
    const texts = [...keyed.keys()].sort();
    const keys = texts.map((text) => ({ key: keyed.get(text)!.key, value: keyed.get(text)!.value }));
    const what = wholeTable ? '(whole table)' : texts.join('  ') || '(some rows)';
    output.result({ time, table, wholeTable, keys }, [`${time}  ${table}  ${what}`]);
  }
}
