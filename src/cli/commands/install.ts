import { LeaseholdError } from '../../../cache/errors.ts';
import {
  install as meetAll,
  journalSchema,
  type Requirement,
  triggersOn,
} from '../../../cache/postgres/install.ts';
import { RBAC_WATCH, rbacTables } from '../../permissions/rbac/tables.ts';
import type { Options } from '../arguments.ts';
import { databaseSettings, withDatabase } from '../database.ts';
import { EXIT, type ExitCode } from '../exit-codes.ts';
import { grantsFor } from '../grants.ts';
import type { Output } from '../output.ts';
import { wholeSchema } from '../schema-objects.ts';
import { withKeys } from '../table-option.ts';
import { repairOf, triggeredTables } from '../triggered-tables.ts';

export async function install(options: Options, output: Output): Promise<ExitCode> {
  const { tables, permissions, timeoutMs } = options;
  const added: string[] = [];
  const meet = async (requirements: readonly Requirement[]): Promise<void> => {
    added.push(...(await meetAll(databaseSettings(), requirements, { mode: 'auto', timeoutMs })));
  };

  await withDatabase(timeoutMs, async ({ query }) => {
    await meet([journalSchema, wholeSchema]);
    if (permissions) await meet([rbacTables, ...RBAC_WATCH.map(triggersOn)]);
    for (const table of tables) await meet([triggersOn(await withKeys(query, table))]);
    if (tables.length === 0 && !permissions) await meet((await triggeredTables(query)).map(repairOf));

    for (const grant of grantsFor(options)) {
      await meet([grant]);
      // Postgres only warns of a GRANT by a role that may not give it.
      const gap = await grant.inspect(query);
      if (gap)
        throw new LeaseholdError('INSTALL_FAILED', `This role cannot grant. As the owner, run: ${gap.sql}`);
    }
  });
  output.result(
    { added },
    added.length > 0 ? added.map((what) => `Created ${what}.`) : ['Nothing was missing.'],
  );
  return EXIT.yes;
}
