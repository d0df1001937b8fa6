import { randomBytes } from 'node:crypto';
import pg from 'pg';
import { PostgresServer } from '../../scripts/postgres-server.ts';
import { messageOf } from './text.ts';

export interface ScratchDatabase {
  readonly url: string;
  /** A plain connection, which knows nothing of Leasehold. */
  readonly client: pg.Client;
  remove(): Promise<void>;
}

const CONNECT_TIMEOUT_MS = 10_000;

/** An empty database on the given server, or else on a temporary one. */
export async function openScratchDatabase(serverUrl: string | undefined): Promise<ScratchDatabase> {
  const { url, description, drop } = await (serverUrl === undefined
    ? onTemporaryServer()
    : onServer(serverUrl));
  try {
    const client = await connect(url);
    const { rows } = await client.query<{ server_version: string }>('show server_version');
    console.log(`Using PostgreSQL ${rows[0]!.server_version}, ${description}.`);
    return { url, client, remove: () => client.end().finally(drop) };
  } catch (error) {
    await drop();
    throw error;
  }
}

async function onTemporaryServer() {
  const server = await PostgresServer.create();
  return { url: server.url(), description: 'temporary', drop: () => server.destroy() };
}

async function onServer(serverUrl: string) {
  if (!/^postgres(ql)?:\/\//.test(serverUrl) || !URL.canParse(serverUrl)) {
    throw new Error(
      'DATABASE_URL must look like postgres://user:password@host:5432/database, with any of # / ? @ in the ' +
        'password percent-encoded. Unset it to use a temporary Postgres.',
    );
  }
  const name = `leasehold_tour_${randomBytes(6).toString('hex')}`;
  const run = async (sql: string, failure: (reason: string) => string) => {
    const client = await connect(serverUrl);
    try {
      await client.query(sql);
    } catch (error) {
      throw new Error(failure(messageOf(error)));
    } finally {
      await client.end();
    }
  };
  await run(
    `create database ${name} template template0 encoding 'UTF8' locale 'C'`,
    (reason) =>
      `Cannot create a scratch database: ${reason}. Use a role with CREATEDB, or unset DATABASE_URL to use a temporary Postgres.`,
  );
  const drop = async () => {
    try {
      await run(`drop database ${name} with (force)`, (reason) => reason);
    } catch (error) {
      throw new Error(`The scratch database ${name} is left, so drop it yourself. ${messageOf(error)}`);
    }
    console.log(`Dropped ${name}.`);
  };
  const url = Object.assign(new URL(serverUrl), { pathname: name }).href;
  return { url, description: `in the scratch database ${name}`, drop };
}

async function connect(connectionString: string): Promise<pg.Client> {
  const client = new pg.Client({ connectionString, connectionTimeoutMillis: CONNECT_TIMEOUT_MS });
  // A lost connection fails the next query, which is where it is reported.
  client.on('error', () => {});
  try {
    await client.connect();
    return client;
  } catch (error) {
    // A server that asked for a password is still waiting for one.
    await client.end();
    const reason =
      client.password || !/password/.test(messageOf(error)) ? messageOf(error) : 'it asks for a password';
    throw new Error(
      `Cannot connect to Postgres at ${client.host}:${client.port}: ${reason}. ` +
        'Check DATABASE_URL, or unset it to use a temporary Postgres.',
    );
  }
}
