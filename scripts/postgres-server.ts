// Starts a real PostgreSQL on a free port, with a data folder of its own. It can be stopped, crashed and restarted.
import { type ChildProcess, execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { chmodSync, chownSync, cpSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { rm } from 'node:fs/promises';
import { type AddressInfo, createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';
import { randomBytes } from 'node:crypto';
import pg from 'pg';
import { postgresBinaries } from './postgres-binaries.ts';

export interface PostgresOptions {
  /** A folder with `initdb` and `postgres`, in place of the usual ones. */
  binaries?: string;
  /** Server settings. Durability is off unless you set `fsync` here. */
  settings?: Record<string, string | number>;
  /** Fills the empty data folder in place of initdb, as a base backup does. */
  fill?: (dataFolder: string) => Promise<void>;
  password?: string;
  /** Keeps the terminal's Ctrl-C from the server, for a caller that handles it and stops things in order. */
  ownProcessGroup?: boolean;
}

const NOBODY = 65534;
const START_TIMEOUT_MS = 60_000;
/** Postgres refuses to run as root. */
export const serverUser: { uid?: number; gid?: number } =
  process.getuid?.() === 0 ? { uid: NOBODY, gid: NOBODY } : {};

export async function freePort(): Promise<number> {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address() as AddressInfo;
  await once(server.close(), 'close');
  return port;
}

async function runnableBinaries(scratch: string): Promise<string> {
  const postgres = join(postgresBinaries().folder, 'postgres');
  try {
    await promisify(execFile)(postgres, ['--version'], { ...serverUser, cwd: scratch });
    return dirname(postgres);
  } catch (error) {
    if (serverUser.uid === undefined) throw error;
    // They were fetched into a checkout that only root can enter.
    cpSync(dirname(dirname(postgres)), join(scratch, 'native'), { recursive: true, verbatimSymlinks: true });
    await promisify(execFile)('chmod', ['-R', 'a+rX', join(scratch, 'native')]);
    return join(scratch, 'native', 'bin');
  }
}

export class PostgresServer {
  readonly port: number;
  readonly password: string;
  /** Scratch space that the server's user owns. It is removed with the server. */
  readonly folder: string;
  readonly dataFolder: string;
  /** The end of the server's log. */
  log = '';
  readonly #binaries: string;
  readonly #detached: boolean;
  readonly #settings: Record<string, string | number>;
  #process: ChildProcess | undefined;
  readonly #onExit = (): void => {
    this.#process?.kill('SIGQUIT');
    rmSync(this.folder, { recursive: true, force: true, maxRetries: 5 });
  };

  private constructor(folder: string, binaries: string, port: number, options: PostgresOptions) {
    this.folder = folder;
    this.dataFolder = join(folder, 'data');
    this.port = port;
    this.password = options.password ?? randomBytes(12).toString('hex');
    this.#binaries = binaries;
    this.#detached = options.ownProcessGroup ?? false;
    this.#settings = {
      listen_addresses: '127.0.0.1',
      unix_socket_directories: '',
      fsync: 'off',
      max_connections: 300,
      ...options.settings,
    };
    process.once('exit', this.#onExit);
  }

  static async create(options: PostgresOptions = {}): Promise<PostgresServer> {
    const folder = mkdtempSync(join(tmpdir(), 'leasehold-postgres-'));
    if (serverUser.uid !== undefined) chownSync(folder, NOBODY, NOBODY);
    chmodSync(folder, 0o700);
    const binaries = options.binaries ?? (await runnableBinaries(folder));
    const server = new PostgresServer(folder, binaries, await freePort(), options);
    await (options.fill ? options.fill(server.dataFolder) : server.#initialise());
    await server.start();
    return server;
  }

  url(database = 'postgres'): string {
    return `postgres://postgres:${this.password}@127.0.0.1:${this.port}/${database}`;
  }

  async start(): Promise<void> {
    const flags = Object.entries({ ...this.#settings, port: this.port }).flatMap(([name, value]) => [
      '-c',
      `${name}=${value}`,
    ]);
    const child = spawn(join(this.#binaries, 'postgres'), ['-D', this.dataFolder, ...flags], {
      ...serverUser,
      cwd: this.folder,
      detached: this.#detached,
      stdio: ['ignore', 'ignore', 'pipe'],
    });
    this.#process = child;
    child.stderr.on('data', (chunk: Buffer) => (this.log = (this.log + chunk.toString()).slice(-20_000)));
    for (const deadline = Date.now() + START_TIMEOUT_MS; ; await sleep(25)) {
      const client = new pg.Client(this.url()).on('error', () => {});
      try {
        await client.connect();
        return await client.end();
      } catch (cause) {
        if (child.exitCode !== null || Date.now() > deadline)
          throw new Error(`Postgres did not start:\n${this.log}`, { cause });
      }
    }
  }

  /** `'crash'` skips the checkpoint, so the next start goes through recovery. */
  async stop(how: 'clean' | 'crash' = 'clean'): Promise<void> {
    const child = this.#process;
    if (!child || child.exitCode !== null || child.signalCode !== null) return;
    child.kill(how === 'clean' ? 'SIGINT' : 'SIGQUIT');
    await once(child, 'exit');
  }

  async destroy(): Promise<void> {
    await this.stop('crash');
    await rm(this.folder, { recursive: true, force: true });
    process.off('exit', this.#onExit);
  }

  async #initialise(): Promise<void> {
    const passwordFile = join(this.folder, 'password');
    writeFileSync(passwordFile, this.password);
    chmodSync(passwordFile, 0o644);
    const flags = [
      '--username=postgres',
      `--pwfile=${passwordFile}`,
      '--auth=password',
      '--encoding=UTF8',
      '--locale=C',
      '--no-sync',
    ];
    await promisify(execFile)(join(this.#binaries, 'initdb'), ['-D', this.dataFolder, ...flags], {
      ...serverUser,
      cwd: this.folder,
    });
  }
}
