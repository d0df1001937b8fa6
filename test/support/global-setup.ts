import { PostgresServer } from '../../scripts/postgres-server.ts';

/** One server for the run, in which each test makes a database. */
export default async function startPostgres({ provide }) {
  const server = await PostgresServer.create({
    settings: { max_prepared_transactions: 5, wal_level: 'logical' },
  });
  provide('postgresUrl', server.url());
  return () => server.destroy();
}
