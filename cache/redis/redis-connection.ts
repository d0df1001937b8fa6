import { LeaseholdError, messageOf } from '../errors.ts';
import { backoffMs } from '../support/time.ts';

/** What Leasehold uses of an ioredis `Redis` or `Cluster`. Spelled out so that our types do not need ioredis. */
export interface RedisClient {
  readonly isCluster: boolean;
  readonly status: string;
  mgetBuffer(keys: string[]): Promise<(Buffer | null)[]>;
  pipeline(commands: unknown[][]): { exec(): Promise<[Error | null, unknown][] | null> };
}

export interface RedisConnection {
  readonly client: RedisClient;
  /** Why a command failed, in words that are safe to log. */
  explain(error: unknown): string;
  /** A client that the user passed in stays open. */
  release(): void;
}

/** Only the message, and not the arguments that Redis quotes in it: the command may be AUTH. */
function safeMessageOf(error: unknown): string {
  return messageOf(error).replace(/,? with args beginning with.*/s, '');
}

export async function connectTo(redis: string | RedisClient): Promise<RedisConnection> {
  if (typeof redis !== 'string') return { client: redis, explain: safeMessageOf, release() {} };

  const { Redis } = await import('ioredis').catch((cause: unknown) => {
    throw new LeaseholdError('INVALID_OPTION', 'The redis option needs ioredis. Run: npm install ioredis', {
      cause,
    });
  });
  let client: InstanceType<typeof Redis>;
  try {
    client = new Redis(redis, {
      // Commands fail with each lost connection, so the offline queue cannot grow.
      maxRetriesPerRequest: 0,
      autoResendUnfulfilledCommands: false,
      socketTimeout: 5000,
      disconnectTimeout: 100,
      retryStrategy: (attempt: number) => backoffMs(attempt, 50, 2000),
      // After a failover by DNS, our socket leads to a replica and the name to the new primary.
      reconnectOnError: ({ message }) => message.startsWith('READONLY'),
    });
  } catch {
    // No cause, since it may quote the URL.
    throw new LeaseholdError(
      'INVALID_OPTION',
      'ioredis cannot read the URL in the redis option. Percent-encode its user name and password.',
    );
  }

  // A command that a lost connection took with it says only that it was not retried.
  let connectionError: unknown;
  client.on('error', (error) => (connectionError = error)).on('ready', () => (connectionError = undefined));
  return {
    client,
    explain: (error) => safeMessageOf(connectionError ?? error),
    release: () => client.disconnect(),
  };
}
