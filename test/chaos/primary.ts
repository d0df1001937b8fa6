import { execFile } from 'node:child_process';
import { chownSync, mkdirSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import pg from 'pg';
import { PostgresServer, serverUser } from '../../scripts/postgres-server.ts';
import type { Sql } from './workload/registers.ts';

const SETTINGS = {
  // Without it, a process stopped inside a transaction would keep the journal from ever being pruned past it.
  idle_in_transaction_session_timeout: '4s',
  wal_keep_size: '128MB',
  max_wal_size: '256MB',
};

/** For a session whose transaction is meant to outlast that timeout. */
export const STAY_OPEN = 'set idle_in_transaction_session_timeout = 0';
/** Each service logs in as this followed by its number, which shows whose a backend is. */
export const SERVICE_ROLE = 'service_';

export function createPrimary(): Promise<PostgresServer> {
  return PostgresServer.create({ settings: SETTINGS });
}

/** On a new connection that passes through no proxy. */
export async function directly<T>(server: PostgresServer, work: (sql: Sql) => Promise<T>): Promise<T> {
  const client = new pg.Client(server.url()).on('error', () => {});
  await client.connect();
  try {
    return await work(async (text, values) => [await client.query(text, values)].flat().at(-1).rows);
  } finally {
    await client.end();
  }
}

/** A streaming standby from a base backup, which is taken by hand as not every PostgreSQL comes with pg_basebackup. */
export function createStandby(primary: PostgresServer, replicationUrl: string): Promise<PostgresServer> {
  return PostgresServer.create({
    password: primary.password,
    settings: { ...SETTINGS, primary_conninfo: replicationUrl },
    fill: (folder) =>
      directly(primary, async (sql) => {
        await sql("select pg_backup_start('standby', fast => true)");
        await copyDataFolder(primary.dataFolder, folder);
        const [{ labelfile }] = await sql('select labelfile from pg_backup_stop(false)');
        writeFileSync(join(folder, 'backup_label'), labelfile);
        writeFileSync(join(folder, 'standby.signal'), '');
        if (serverUser.uid === undefined) return;
        for (const name of ['.', 'pg_wal', 'backup_label', 'standby.signal']) {
          chownSync(join(folder, name), serverUser.uid, serverUser.gid);
        }
      }),
  });
}

async function copyDataFolder(from: string, to: string): Promise<void> {
  mkdirSync(join(to, 'pg_wal'), { recursive: true, mode: 0o700 });
  const copy = async (folder: string, isWanted: (name: string) => boolean): Promise<void> => {
    const sources = readdirSync(join(from, folder)).filter(isWanted);
    if (sources.length === 0) return;
    const paths = sources.map((name) => join(from, folder, name));
    await promisify(execFile)('cp', ['-Rp', ...paths, join(to, folder)], {
      env: { ...process.env, LC_ALL: 'C' },
    }).catch((error) => {
      // A running server removes files at any time, and replaying the log makes up for that.
      const complaints = error.stderr.trim().split('\n');
      if (!complaints.every((line) => line.includes('No such file'))) throw error;
    });
  };
  await copy('.', (name) => name !== 'pg_wal' && !name.startsWith('postmaster.'));
  await copy('pg_wal', (name) => name.endsWith('.history'));
}
