import type { PostgresServer } from '../../../scripts/postgres-server.ts';
import { directly, STAY_OPEN } from '../primary.ts';
import { readState, type State } from '../workload/registers.ts';
import { runTool } from './tools.ts';

/** Dumps the whole database while it is being written. */
export class Dumper {
  readonly file: string;
  /** What the registers hold in that file, once there is one. */
  state: State | undefined;

  constructor(file: string) {
    this.file = file;
  }

  async dump(primary: PostgresServer): Promise<void> {
    const flags = ['--format=custom', '--compress=0', `--file=${this.file}`];
    this.state = await directly(primary, async (sql) => {
      await sql(`${STAY_OPEN}; begin isolation level repeatable read`);
      const [{ snapshot }] = await sql('select pg_export_snapshot() as snapshot');
      await runTool('pg_dump', primary.url(), `--snapshot=${snapshot}`, ...flags);
      return readState(sql);
    });
  }
}
