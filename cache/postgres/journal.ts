import { LeaseholdError } from '../errors.ts';
import { type Query, queryJson } from './connections.ts';
import { FORMAT } from './schema-sql.ts';
import { Snapshot } from './snapshot.ts';
import type { ShapeRow } from './table-shape.ts';

export interface ShapeRequest {
  readonly schema: string;
  readonly name: string;
  /** A table that still has this fingerprint is left out of the reply. */
  readonly fingerprint?: string | undefined;
}

export interface CatchUp {
  readonly epoch: string;
  /** Journal rows of older transactions may have been pruned. */
  readonly horizon: bigint;
  readonly snapshot: Snapshot;
  readonly clockMs: number;
  readonly changes: readonly (readonly [relid: number, tag: string])[];
  readonly shapes: readonly ShapeRow[];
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

function shapeArguments(tables: readonly ShapeRequest[]): unknown[] {
  return [tables.map((t) => t.schema), tables.map((t) => t.name), tables.map((t) => t.fingerprint ?? null)];
}

export function readShapes(query: Query, tables: readonly ShapeRequest[]): Promise<ShapeRow[]> {
  return queryJson(query, 'select leasehold.shapes($1, $2, $3)', shapeArguments(tables));
}

/** The journal rows that `since` could not see, for `relids` or else for all tables. */
export async function readCatchUp(
  query: Query,
  request: {
    since?: Snapshot | undefined;
    relids?: number[];
    shapes?: readonly ShapeRequest[] | undefined;
    /** An earlier reply that found all of `shapes` unchanged, which makes checking them again cheaper. */
    unchangedIn?: CatchUp | undefined;
  },
): Promise<CatchUp> {
  const shapes = request.shapes ? shapeArguments(request.shapes) : [null, null, null];
  const { unchangedIn } = request;
  const receipt = unchangedIn && [unchangedIn.epoch, unchangedIn.snapshot.text, unchangedIn.digest];
  const read = async (): Promise<CatchUpJson> => {
    const reply = await queryJson<CatchUpJson>(query, 'select leasehold.catch_up($1, $2, $3, $4, $5, $6)', [
      request.since?.text,
      request.relids,
      ...shapes,
      receipt,
    ]);
    assertKnownFormat(reply.format);
    return reply;
  };

  let reply = await read();
  if (reply.epoch === null) {
    await query('set transaction isolation level read committed; select leasehold.begin_epoch()');
    reply = await read();
  }
  if (reply.epoch === null) throw new Error('the database began another epoch during the catch-up');
  return {
    ...reply,
    epoch: reply.epoch,
    horizon: BigInt(reply.horizon),
    snapshot: new Snapshot(reply.snapshot),
  };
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
    `set transaction isolation level read committed;
     select leasehold.prune(interval '1 millisecond' * ${retentionMs}, ${mostRows})`,
  );
}

/** The filled share of the cluster's NOTIFY queue. Asking also lets Postgres trim it. */
export function readQueueUsage(query: Query): Promise<number> {
  return queryJson(query, 'select pg_notification_queue_usage()');
}
