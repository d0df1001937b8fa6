import type { CatchUp } from '../postgres/journal.ts';
import { POLLED_MS } from '../postgres/schema/bell.ts';

/** After a quiet spell, so many looks may follow each other at once. */
const BURST = 4;
/** While a transaction stays open, the time between looks grows to this share of its age. */
const SHARE_OF_AGE = 1 / 20;
/** All in intervals. Each ring adds to the noise, and time takes it away. */
const NOISE = { ofRing: 1.5, tooMuch: 16, bearable: 13.5 };

/**
 * Says when to look for changes next: at once after a ring, and then at a steady pace for as long as a commit may come
 * that does not ring. Any role can ring as fast as it likes, so the same pace caps what rings can cause.
 * Each ring also wakes a backend, so while they come nearly as often as looks it does without them.
 */
export class Polling {
  readonly intervalMs: number;
  /** Once this is false again, the listener must report a ring, for those that it missed. */
  isMuted = false;
  #noisyUntil = -Infinity;
  #wantedAt = Infinity;
  #rungAt = -Infinity;
  /** Each look moves this on by one interval, and it may run only `BURST` intervals ahead of the clock. */
  #paidUntil = -Infinity;
  #hasBell = false;
  #wasBusy = false;
  /** An open transaction with a lower id may have written while the bell was busy. */
  #quietBelow = 0n;
  /** When each open transaction was first seen. */
  #openSince = new Map<bigint, number>();

  constructor(intervalMs: number) {
    this.intervalMs = intervalMs;
  }

  /** Infinity if nothing is expected. */
  get dueAt(): number {
    return Math.max(this.#wantedAt, this.#paidUntil - (BURST - 1) * this.intervalMs);
  }

  noteRing(time: number): void {
    this.#wantedAt = -Infinity;
    this.#rungAt = time;
    this.#wasBusy = true;
    this.#addNoise(time);
    // Without a bell the looks cannot tell when the noise has ended.
    this.isMuted ||= this.#hasBell && this.#noisyUntil >= time + NOISE.tooMuch * this.intervalMs;
  }

  /** Any catch-up serves as a look. One that somebody asked for does not count against the pace. */
  noteSent(time: number, wasRequested: boolean): void {
    this.#wantedAt = Infinity;
    if (!wasRequested) this.#paidUntil = Math.max(this.#paidUntil, time) + this.intervalMs;
  }

  noteReply(
    { bell, snapshot, changes }: Pick<CatchUp, 'bell' | 'snapshot' | 'changes'>,
    sentAt: number,
  ): void {
    this.#hasBell = bell !== undefined;
    // It stands for a ring that went unheard.
    if (this.isMuted && (bell?.isBusy || changes.length > 0)) this.#addNoise(sentAt);
    this.isMuted &&= this.#hasBell && this.#noisyUntil > sentAt + NOISE.bearable * this.intervalMs;
    // An older migration takes the bell out of the replies, and leaves the writers keeping quiet by it.
    bell ??= { isBusy: sentAt < this.#rungAt + POLLED_MS, newerXids: 0 };
    const isBusy = bell.isBusy || this.isMuted;
    // A snapshot does not list the open transactions from its xmax on, so the first of them stands for all.
    const open = bell.newerXids > 0 ? [...snapshot.running, snapshot.xmax] : snapshot.running;
    this.#openSince = new Map(open.map((xid) => [xid, this.#openSince.get(xid) ?? sentAt]));
    if (this.#wasBusy) this.#quietBelow = snapshot.xmax + BigInt(bell.newerXids);
    // A ring that came since `sentAt` is not covered by this reply.
    this.#wasBusy = isBusy || this.#wantedAt < Infinity;

    let leastAgeMs = isBusy ? 0 : Infinity;
    for (const [xid, since] of this.#openSince)
      if (xid < this.#quietBelow) leastAgeMs = Math.min(leastAgeMs, sentAt - since);
    // Ids can fall, as after a restore.
    if (leastAgeMs === Infinity) this.#quietBelow = 0n;
    this.#wantedAt = Math.min(this.#wantedAt, sentAt + Math.max(this.intervalMs, leastAgeMs * SHARE_OF_AGE));
  }

  #addNoise(time: number): void {
    this.#noisyUntil = Math.min(
      Math.max(this.#noisyUntil, time) + NOISE.ofRing * this.intervalMs,
      time + NOISE.tooMuch * this.intervalMs,
    );
  }
}
