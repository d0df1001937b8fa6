/** A `pg_snapshot`: which transactions had ended at one moment. */
export class Snapshot {
  readonly text: string;
  readonly xmin: bigint;
  readonly xmax: bigint;
  readonly running: readonly bigint[];

  constructor(text: string) {
    const [xmin, xmax, running] = text.split(':');
    this.text = text;
    this.xmin = BigInt(xmin!);
    this.xmax = BigInt(xmax!);
    this.running = running ? running.split(',').map(BigInt) : [];
  }

  sees(xid: bigint): boolean {
    return xid < this.xmin || (xid < this.xmax && !this.running.includes(xid));
  }
}
