import type { Snapshot } from '../postgres/snapshot.ts';
import type { ChangeFeed } from './change-feed.ts';

/*
 * A token is the start of the epoch and then numbers, all in hex: a snapshot's xmax, and how far before it lie the
 * last change of a table's shape and each transaction that was still open.
 */

type Feed = Pick<ChangeFeed, 'position' | 'checkedPosition' | 'reshapedAt'>;

/** No process has seen it, so it always asks for a catch-up. */
export const NO_POSITION = 'unknown';
const EPOCH_DIGITS = 8;
/** One that is left out counts as committed, which can cost the receiver a catch-up and no more. */
const MOST_OPEN = 8;
const FORM = new RegExp(`^[0-9a-f]{${EPOCH_DIGITS}}(-[0-9a-f]{1,16}){2,${2 + MOST_OPEN}}$`);

export function spellToken({ position, reshapedAt }: Feed): string {
  const { xmax, running } = position!.snapshot;
  const before = [reshapedAt, ...running.slice(0, MOST_OPEN)].map((xid) => (xid < xmax ? xmax - xid : 0n));
  return [position!.epoch.slice(0, EPOCH_DIGITS), ...[xmax, ...before].map((n) => n.toString(16))].join('-');
}

/** False for anything that is not a token of this epoch. */
export function isSeen(token: unknown, { position, checkedPosition }: Feed): boolean {
  if (typeof token !== 'string' || !FORM.test(token) || !position || !checkedPosition) return false;
  const [epoch, ...numbers] = token.split('-');
  const [xmax, ...before] = numbers.map((digits) => BigInt(`0x${digits}`)) as [bigint, ...bigint[]];
  const [reshapedAt, ...open] = before.map((distance) => xmax - distance);
  const seesAllBelow = (snapshot: Snapshot, end: bigint): boolean =>
    snapshot.xmax >= end && snapshot.running.every((xid) => xid >= end || open.includes(xid));
  return (
    position.epoch.startsWith(epoch!) &&
    checkedPosition.epoch === position.epoch &&
    seesAllBelow(position.snapshot, xmax) &&
    seesAllBelow(checkedPosition.snapshot, reshapedAt!)
  );
}
