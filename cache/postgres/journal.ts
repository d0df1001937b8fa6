import pg from 'pg';
import { driverCodeOf, LeaseholdError, LOCK_TIMEOUT, unavailable } from '../errors.ts';
import { type Query, queryJson } from './connections.ts';
import { FORMAT, SEARCH_PATH_SETTING } from './schema/constants.ts';
import { Snapshot } from './snapshot.ts';
import type { ShapeRow } from './table-shape.ts';

export interface ShapeRequest {
  readonly schema: string;
  readonly name: string;
  /** A table that still has this fingerprint is left out of the reply. */
  readonly fingerprint?: string | undefined;
}

interface CatchUpRequest {
  readonly since?: Snapshot | undefined;
  readonly relids?: readonly number[];
  readonly shapes?: readonly ShapeRequest[] | undefined;
  /** An earlier reply that found all of `shapes` unchanged, which makes checking them again cheaper. */
  readonly unchangedIn?: CatchUp | undefined;
}

/** How the application's connections see the tables. */
export interface SessionView {
  /** What the role and the database set a new connection to. */
  readonly defaults: string;
  /** By position in the request: whether the table's bare name leads to it. */
  readonly isOnPath: readonly (boolean | null)[];
}

export interface CatchUp {
  readonly epoch: string;
  /** Journal rows of older transactions may have been pruned. */
  readonly horizon: bigint;
  readonly snapshot: Snapshot;
  readonly clockMs: number;
  readonly changes: readonly (readonly [relid: number, tag: string])[];
  readonly shapes: readonly ShapeRow[];
  /** Comes with a check of the shapes, if a search path was given. Revision 1 of the schema has none. */
  readonly session?: SessionView | null;
  /** Revision 1 of the schema has none: there every commit rings, and no trigger notes a session's last write. */
  readonly bell?: {
    /** Writers may be committing with no ring. */
    readonly isBusy: boolean;
    /** How many transaction ids have been given out from the snapshot's xmax on. */
    readonly newerXids: number;
  };
  readonly digest: string | null;
}

type CatchUpJson = Omit<CatchUp, 'epoch' | 'horizon' | 'snapshot'> & {
  format: number;
  epoch: string | null;
  horizon: string;
  snapshot: string;
};

export function assertKnownFormat(format: number): void {
  if (format <= FORMAT) return;
  throw new LeaseholdError(
    'NEWER_FORMAT',
    `The schema leasehold has format ${format}, and this release knows formats up to ${FORMAT}. Upgrade leasehold.`,
  );
}

/** An array as SQL text. Calls are written out whole, so that they can be part of another statement. */
function arrayLiteral(items: readonly (string | number | null | undefined)[] | undefined): string {
  const spell = (item: string | number | null | undefined): string =>
    typeof item === 'string' ? `"${item.replace(/["\\]/g, '\\$&')}"` : `${item ?? null}`;
  return items ? pg.escapeLiteral(`{${items.map(spell).join()}}`) : 'null';
}

function shapeArguments(tables: readonly ShapeRequest[] | undefined): string {
  return (['schema', 'name', 'fingerprint'] as const)
    .map((field) => arrayLiteral(tables?.map((table) => table[field])))
    .join();
}

export function readShapes(query: Query, tables: readonly ShapeRequest[]): Promise<ShapeRow[]> {
  return queryJson(query, `select leasehold.shapes(${shapeArguments(tables)})`);
}

/** An expression for the journal rows that `since` could not see, for `relids` or else for all tables. */
export function catchUpSql({ since, relids, shapes, unchangedIn }: CatchUpRequest): string {
  const receipt = unchangedIn && [unchangedIn.epoch, unchangedIn.snapshot.text, unchangedIn.digest];
  const snapshot = since ? pg.escapeLiteral(since.text) : 'null';
  return `leasehold.catch_up(${snapshot}, ${arrayLiteral(relids)}, ${shapeArguments(shapes)}, ${arrayLiteral(receipt)})`;
}

/** Undefined if the database's epoch has ended, and nobody has begun the next. */
export function parseCatchUp(reply: CatchUpJson): CatchUp | undefined {
  assertKnownFormat(reply.format);
  if (reply.epoch === null) return undefined;
  return {
    ...reply,
    epoch: reply.epoch,
    horizon: BigInt(reply.horizon),
    snapshot: new Snapshot(reply.snapshot),
  };
}

/** Whatever the role's defaults are. */
const WRITING = 'set transaction isolation level read committed, read write';

/** Our functions do not wait long for our tables, which a restore or an upgrade may have locked. */
export function isJournalLocked(error: unknown): boolean {
  return driverCodeOf(error) === LOCK_TIMEOUT;
}

export async function readCatchUp(
  run: Query,
  { searchPath, ...request }: CatchUpRequest & { readonly searchPath?: string | undefined },
): Promise<CatchUp> {
  const query: Query = (sql) =>
    run(sql).catch((error: unknown) =>
      Promise.reject(isJournalLocked(error) ? unavailable('the journal is locked', error) : error),
    );
  const setPath = searchPath ? `set local ${SEARCH_PATH_SETTING} = ${pg.escapeLiteral(searchPath)};` : '';
  const read = async (): Promise<CatchUp | undefined> =>
    parseCatchUp(await queryJson(query, `${setPath} select ${catchUpSql(request)}`));
  let reply = await read();
  if (!reply) {
    await query(`${WRITING}; select leasehold.begin_epoch()`);
    reply = await read();
  }
  if (!reply) throw new Error('the database began another epoch during the catch-up');
  return reply;
}

/** Why `reply` may lack changes made since `last`, if it may. */
export function whyIncomplete(last: Pick<CatchUp, 'epoch' | 'snapshot'>, reply: CatchUp): string | undefined {
  if (reply.epoch !== last.epoch || reply.snapshot.xmax < last.snapshot.xmax) {
    return 'the database restarted, failed over or was restored';
  }
  return last.snapshot.xmin < reply.horizon ? "this process fell behind the journal's retention" : undefined;
}

export interface Writers {
  readonly epoch: string | null;
  readonly horizon: bigint;
  /** By position in the request. Holds every writer that one of the snapshots may have missed. */
  readonly byTag: ReadonlyMap<number, readonly bigint[]>;
}

export async function readWriters(
  query: Query,
  tags: readonly (readonly [relid: number, tag: string])[],
  snapshots: readonly Snapshot[],
): Promise<Writers> {
  const reply = await queryJson<{
    epoch: string | null;
    horizon: string | null;
    writers: [number, string[]][];
  }>(query, 'select leasehold.writers($1, $2, $3, $4)', [
    tags.map(([relid]) => relid),
    tags.map(([, tag]) => tag),
    snapshots.map(({ xmin }) => xmin).reduce((a, b) => (a < b ? a : b)),
    [...new Set(snapshots.flatMap(({ running }) => running))],
  ]);
  return {
    epoch: reply.epoch,
    horizon: BigInt(reply.horizon ?? 0),
    byTag: new Map(reply.writers.map(([position, xids]) => [position, xids.map(BigInt)])),
  };
}

/** Deletes one batch of old rows, and returns how many. */
export function prune(query: Query, retentionMs: number, mostRows: number): Promise<number> {
  return queryJson(
    query,
    `${WRITING}; select leasehold.prune(interval '1 millisecond' * ${retentionMs}, ${mostRows})`,
  );
}

/** The filled share of the cluster's NOTIFY queue. Asking also lets Postgres trim it. */
export function readQueueUsage(query: Query): Promise<number> {
  return queryJson(query, 'select pg_notification_queue_usage()');
}
