import { LeaseholdError } from '../../../cache/errors.ts';
import { getOrCreate } from '../../../cache/support/maps.ts';
import { explain as decide, type ExplainedGrant, type Explanation } from '../../permissions/explanation.ts';
import { isCheckable, MAX_CHECKED_LENGTH } from '../../permissions/names.ts';
import { readPolicy } from '../../permissions/rbac/policy.ts';
import { rbacTables } from '../../permissions/rbac/tables.ts';
import { type Options, usageError } from '../arguments.ts';
import { withDatabase } from '../database.ts';
import { EXIT, type ExitCode } from '../exit-codes.ts';
import type { Output } from '../output.ts';

type Tree = Map<string, Tree>;

const WHY: Record<Explanation['reason'], string> = {
  allowed: 'a grant allows it and none denies it',
  denied: 'a grant denies it',
  'no-grant': 'no grant allows it',
  'unknown-user': 'there is no such user',
  'disabled-user': 'the user is disabled',
};

export async function explain({ operands, tenant, timeoutMs }: Options, output: Output): Promise<ExitCode> {
  const [user, permission] = operands;
  if (!isCheckable(user) || !isCheckable(permission) || (tenant !== undefined && !isCheckable(tenant))) {
    throw usageError(`A user, a permission and a tenant each have 1 to ${MAX_CHECKED_LENGTH} characters.`);
  }
  const policy = await withDatabase(timeoutMs, async ({ query }) => {
    const gap = await rbacTables.inspect(query);
    if (!gap) return readPolicy(query, [user], timeoutMs);
    throw new LeaseholdError(
      'NOT_INSTALLED',
      `The database lacks ${gap.missing}. Check DATABASE_URL, or run \`leasehold install --permissions\`.`,
    );
  });

  const explanation = decide(policy.describe(user), permission, tenant ?? null);
  const { allowed, reason, grants } = explanation;
  const where = tenant === undefined ? '' : ` in tenant ${tenant}`;
  output.result({ user, permission, tenant: tenant ?? null, ...explanation }, [
    `${allowed ? 'ALLOWED' : 'DENIED'} ${permission} for ${user}${where}: ${WHY[reason]}`,
    ...draw(treeOf(grants)),
  ]);
  return allowed ? EXIT.yes : EXIT.no;
}

function treeOf(grants: readonly ExplainedGrant[]): Tree {
  const root: Tree = new Map();
  for (const { path, effect, permission, tenant, expiresAt } of grants) {
    const labels = [...path.map((role) => `role ${role}`), `${effect} ${permission}`];
    const limits = [
      path.length === 0 && 'direct',
      tenant !== null && `in tenant ${tenant}`,
      // Postgres has later dates than JavaScript, and toJSON gives null for them where toISOString throws.
      expiresAt?.toJSON() && `until ${expiresAt.toJSON()}`,
    ].filter(Boolean);
    // The tenant and the expiry belong to the assignment, which is the first step.
    if (limits.length > 0) labels[0] += ` (${limits.join(', ')})`;
    labels.reduce((tree, label) => getOrCreate(tree, label, (): Tree => new Map()), root);
  }
  return root;
}

/** A loop and not recursion, because inheritance has any depth. */
function draw(root: Tree): string[] {
  const childrenOf = (tree: Tree, indent: string): { line: string; tree: Tree; indent: string }[] =>
    [...tree].reverse().map(([label, branch], fromLast) => ({
      line: `${indent}${fromLast === 0 ? '└─' : '├─'} ${label}`,
      tree: branch,
      indent: indent + (fromLast === 0 ? '   ' : '│  '),
    }));
  const lines: string[] = [];
  const waiting = childrenOf(root, '');
  for (let next = waiting.pop(); next; next = waiting.pop()) {
    lines.push(next.line);
    waiting.push(...childrenOf(next.tree, next.indent));
  }
  return lines;
}
