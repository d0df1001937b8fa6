import { Listener } from '../../../cache/freshness/listener.ts';
import { QUEUE_WARNING_USAGE } from '../../../cache/freshness/maintenance.ts';
import type { Query } from '../../../cache/postgres/connections.ts';
import { readQueueUsage } from '../../../cache/postgres/journal.ts';
import { Reporter } from '../../../cache/reporter.ts';
import { ignore } from '../../../cache/support/deferred.ts';
import type { Options } from '../arguments.ts';
import { listenConfig } from '../database.ts';
import { fault, type Finding, ok } from './finding.ts';

const LONGEST_PROBE_MS = 3000;

/** Runs a service's own listener until its first probe has arrived or been lost. */
export async function checkNotify(query: Query, options: Options): Promise<Finding[]> {
  const { timeoutMs } = options;
  let warning = '';
  const listener = new Listener({
    config: listenConfig(options),
    query,
    reporter: new Reporter('', { warn: (line) => (warning = line) }),
    timeoutMs,
    probeWaitMs: Math.min(timeoutMs, LONGEST_PROBE_MS),
    onRing: ignore,
  });
  await listener.start();
  const { state } = listener;
  await listener.close();

  if (state === 'listening') return [ok('A NOTIFY from another connection arrived.')];
  const reason = /\((.*)\)/s.exec(warning)?.[1] ?? warning;
  return [
    fault(
      state === 'deaf' ? 'A NOTIFY from another connection did not arrive.' : `Cannot listen: ${reason}.`,
      'Give --listen-url, and listenUrl in your services, a connection to this database that passes no transaction pooler.',
    ),
  ];
}

export async function checkQueue(query: Query): Promise<Finding[]> {
  const usage = await readQueueUsage(query);
  const fullness = `The NOTIFY queue is ${(usage * 100).toFixed(1)}% full`;
  if (usage < QUEUE_WARNING_USAGE) return [ok(`${fullness}.`)];
  // Postgres does not say who listens. A listener reads nothing while in a transaction, or while its socket is full.
  const suspects = await query(
    `select pid from pg_stat_activity
     where backend_type = 'client backend' and pid <> pg_backend_pid() and (xact_start is not null or wait_event = 'ClientWrite')
     order by xact_start nulls first limit 5`,
  );
  const hint =
    suspects.length > 0
      ? `the likeliest pids are ${suspects.map(({ pid }) => pid).join(', ')}`
      : 'see pg_stat_activity';
  return [
    fault(
      `${fullness}, and writes fail when it fills.`,
      `End the session that listens without reading, with pg_terminate_backend(); ${hint}.`,
    ),
  ];
}
