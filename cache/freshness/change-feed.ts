import { clearTimeout, setImmediate, setTimeout } from 'node:timers';
import { closedError, messageOf } from '../errors.ts';
import type { Query } from '../postgres/connections.ts';
import { type CatchUp, readCatchUp, readShapes, whyIncomplete } from '../postgres/journal.ts';
import { NO_WRITE } from '../postgres/schema/constants.ts';
import { channels, type Reporter } from '../reporter.ts';
import { type Deferred, deferred, ignore } from '../support/deferred.ts';
import { detached } from '../support/detached.ts';
import { now } from '../support/time.ts';
import { type Tag, wholeTableChange } from '../tags.ts';
import type { Lease } from './lease.ts';
import { Polling } from './polling.ts';
import type { WatchedTable, WatchedTables } from './watched-tables.ts';

export type FeedPosition = Pick<CatchUp, 'epoch' | 'snapshot' | 'clockMs' | 'bell'>;

interface FeedOptions {
  readonly query: Query;
  readonly tables: WatchedTables;
  readonly lease: Lease;
  readonly reporter: Reporter;
  readonly heartbeatMs: number;
  readonly pollIntervalMs: number;
  readonly onChange: (tags: readonly Tag[]) => void;
  /** Told after each catch-up whether rings are of no use for now. */
  readonly setMuted: (isMuted: boolean) => void;
}

interface Answer {
  readonly reply: CatchUp;
  /** The tables that the request named. */
  readonly asked: readonly WatchedTable[];
}

const LONGEST_RETRY_MS = 250;

/** Runs catch-ups, one at a time: on the doorbell, while writers are busy, on a heartbeat, and on request. */
export class ChangeFeed {
  /** Everything that this snapshot sees has been applied. */
  position: FeedPosition | undefined;
  /** The same as of the last check of the tables' shapes, which is what finds DDL. */
  checkedPosition: FeedPosition | undefined;
  /** The snapshot's xmax when a check last found a changed shape. */
  reshapedAt = 0n;
  /** Add to `now()` for the database's clock. It errs on the late side, so nothing outlives its expiry. */
  clockOffsetMs = 0;
  /** The error of the last catch-up, if that one failed. */
  failure: unknown;
  /** When the catch-up in flight was sent. */
  busySince: number | undefined;
  readonly counts = { catchUps: 0, resets: 0 };
  readonly #options: FeedOptions;
  readonly #polling: Polling;
  #next: Deferred<void> | undefined;
  /** The last shape check, if it found no change. */
  #lastCheck: { readonly reply: CatchUp; readonly version: number } | undefined;
  #beatAt = Infinity;
  #heartbeat: NodeJS.Timeout | undefined;
  #poll: NodeJS.Timeout | undefined;
  #closed = false;

  constructor(options: FeedOptions) {
    this.#options = options;
    this.#polling = new Polling(options.pollIntervalMs);
  }

  /** Resolves once a catch-up sent after this call is applied. The one in flight may predate the caller's commit. */
  catchUp(): Promise<void> {
    if (this.#closed) return Promise.reject(closedError());
    if (!this.#next) {
      this.#next = deferred();
      this.#sendSoon();
    }
    return this.#next.promise;
  }

  ring(): void {
    this.#polling.noteRing(now());
    this.#sendIfDue();
  }

  /** Whether the triggers of this database note each session's last write. */
  get knowsOfWrites(): boolean {
    return this.position?.bell !== undefined;
  }

  /** Whether that write has been applied. Its time counts too, since a failover can give out an id again. */
  hasApplied(lastWrite: string): boolean {
    if (!this.knowsOfWrites) return false;
    if (lastWrite === NO_WRITE) return true;
    const { snapshot, clockMs } = this.position!;
    const [, xid, seconds] = /^(\d+) ([\d.]+)$/.exec(lastWrite) ?? [];
    return Number(seconds) * 1000 < clockMs && snapshot.sees(BigInt(xid!));
  }

  close(): void {
    this.#closed = true;
    clearTimeout(this.#heartbeat);
    clearTimeout(this.#poll);
    this.#next?.reject(closedError());
  }

  /** Waiting out this turn of the event loop lets all of its callers share one query. */
  #sendSoon(): void {
    detached(() => setImmediate(() => this.#sendIfDue()));
  }

  #sendIfDue(): void {
    if (this.#closed || this.busySince !== undefined) return;
    // The heartbeat is a look too, so no wait needs to be longer.
    const waitMs = this.#next ? 0 : this.#polling.dueAt - now();
    clearTimeout(this.#poll);
    if (waitMs <= 0) void this.#send(this.#next !== undefined);
    else if (waitMs < this.#options.heartbeatMs)
      this.#poll = setTimeout(() => this.#pollNow(), Math.ceil(waitMs));
  }

  /** A poll just before the heartbeat takes its place. */
  #pollNow(): void {
    if (this.#beatAt - now() < this.#polling.intervalMs) this.#next ??= deferred();
    void this.#send(false);
  }

  async #send(wasRequested: boolean): Promise<void> {
    const { tables, lease, reporter, heartbeatMs } = this.#options;
    const waiters = this.#next;
    this.#next = undefined;
    const { version } = tables;
    const sentAt = (this.busySince = now());
    this.#polling.noteSent(sentAt, wasRequested);
    try {
      // A ring or a poll alone skips the shape check, for speed, and therefore earns no lease.
      const { reply, asked } = waiters ? await this.#readAndCheck() : await this.#read();
      if (this.#closed) throw closedError();
      this.#apply(reply, asked, sentAt);
      this.failure = undefined;
      if (waiters) {
        this.#lastCheck = reply.shapes.length === 0 ? { reply, version } : undefined;
        this.checkedPosition = this.position;
        if (reply.shapes.length > 0) this.reshapedAt = reply.snapshot.xmax;
        lease.renew(sentAt);
        this.#beatIn(sentAt + heartbeatMs - now());
        waiters.resolve();
      }
    } catch (error) {
      this.failure = error;
      waiters?.reject(error);
      if (this.#closed) return;
      if (this.position) {
        reporter.warn('CATCH_UP_FAILED', `Reads go to Postgres once the lease ends. ${messageOf(error)}`);
      }
      this.#beatIn(Math.min(heartbeatMs, LONGEST_RETRY_MS));
    } finally {
      this.busySince = undefined;
      if (this.#next || this.#polling.dueAt < Infinity) this.#sendSoon();
    }
  }

  async #read(shapes?: readonly WatchedTable[], unchangedIn?: CatchUp): Promise<Answer> {
    const { query, tables } = this.#options;
    const reply = await readCatchUp(query, {
      since: this.position?.snapshot,
      relids: tables.relids(),
      searchPath: shapes && tables.session.searchPath,
      shapes,
      unchangedIn,
    });
    return { reply, asked: shapes ?? [] };
  }

  /** While the catalog's digest stays the same, no table needs to be named, which matters when they are many. */
  async #readAndCheck(): Promise<Answer> {
    const { query, tables } = this.#options;
    const last = this.#lastCheck?.version === tables.version ? this.#lastCheck.reply : undefined;
    if (last) {
      const answer = await this.#read([], last);
      const isSame = answer.reply.epoch === last.epoch && answer.reply.digest === last.digest;
      // The digest goes by the tables' oids, so it cannot see a missing one appear.
      const { missing } = tables;
      if (isSame && (missing.length === 0 || (await readShapes(query, missing)).length === 0)) return answer;
    }
    return this.#read(tables.all());
  }

  #beatIn(delayMs: number): void {
    clearTimeout(this.#heartbeat);
    this.#beatAt = now() + delayMs;
    this.#heartbeat = setTimeout(() => this.catchUp().catch(ignore), Math.max(0, delayMs));
  }

  #apply(reply: CatchUp, asked: readonly WatchedTable[], sentAt: number): void {
    const { tables, reporter, onChange, setMuted } = this.#options;
    const reset = this.position && whyIncomplete(this.position, reply);
    const tags = [
      ...tables.reshape(asked, reply),
      ...(reset
        ? tables.all().flatMap(({ id }) => wholeTableChange(id))
        : reply.changes.flatMap(([relid, text]) => tables.tagsOfChange(relid, text))),
    ];
    if (tags.length > 0) onChange(tags);
    this.position = {
      epoch: reply.epoch,
      snapshot: reply.snapshot,
      clockMs: reply.clockMs,
      bell: reply.bell,
    };
    this.#polling.noteReply(reply, sentAt);
    setMuted(this.#polling.isMuted);
    this.clockOffsetMs = reply.clockMs - sentAt;
    this.counts.catchUps++;
    if (reset) {
      this.counts.resets++;
      reporter.warn('CACHE_RESET', `The cache was emptied, because ${reset}. It refills by itself.`);
    }
    if (channels.catchUp.hasSubscribers) {
      const changed = [...new Set(tags.map(({ table }) => table))];
      channels.catchUp.publish({ database: reporter.database, durationMs: now() - sentAt, tables: changed });
    }
  }
}
