import type { EntityManager } from '@mikro-orm/postgresql';
import type pg from 'pg';
import { LeaseholdError } from '../../cache/errors.ts';
import type { ConnectionSettings } from '../../cache/postgres/connections.ts';

export async function poolOf(em: EntityManager): Promise<pg.Pool> {
  const connection = em.getConnection('write');
  await connection.ensureConnection();
  return connection.getNativeClient().catch((cause: unknown) => {
    throw new LeaseholdError(
      'INVALID_OPTION',
      'The ORM runs on a Kysely instance or dialect of your own, whose settings Leasehold cannot read. ' +
        'Give MikroORM a clientUrl or connection fields, and pg options in driverOptions.',
      { cause },
    );
  });
}

/** Our connections are made as the ORM's are: same server, TLS, password callback and set-up hooks. */
export function connectionSettingsOf(em: EntityManager, pool: pg.Pool): ConnectionSettings {
  const { options } = pool;
  const onCreateConnection = em.config.get('onCreateConnection');
  return {
    // The pool hides the password from enumeration.
    config: { ...options, password: options.password } as pg.ClientConfig,
    async prepare(client) {
      await options.onConnect?.(client);
      await onCreateConnection?.({
        executeQuery: (query: { sql: string; parameters: unknown[] }) =>
          client.query(query.sql, [...query.parameters]),
      });
    },
  };
}
