import { PostgresServer } from '../../scripts/postgres-server.ts';

/** One server for the run, in which each test makes a database. POSTGRES_BINARIES picks another version. */
export default async function startPostgres({ provide }) {
  const server = await PostgresServer.create({
    binaries: process.env.POSTGRES_BINARIES,
    settings: { max_prepared_transactions: 5, wal_level: 'logical' },
  });
  provide('postgresUrl', server.url());
  return () => server.destroy();
}
