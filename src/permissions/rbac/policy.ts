import pg from 'pg';
import type { Query, TextRow } from '../../../cache/postgres/connections.ts';
import type { Loaded } from '../../../cache/reading/definition.ts';
import { getOrCreate } from '../../../cache/support/maps.ts';
import type { Dependency } from '../../../cache/tags.ts';
import { type ExplainedGrant, expiryDate, NOBODY, type UserRecord } from '../explanation.ts';
import { ALLOW, decodeSet, DENY, type Holding, type UserGrants } from '../grants.ts';

/** A role's name, or a set of direct grants; then the tenant, and the expiry in milliseconds. */
type Link<What> = readonly [what: What, tenant: string | null, endsAt: number | string | null];

interface UserRow {
  readonly disabled: boolean;
  readonly roles: readonly Link<string>[];
  readonly direct: readonly Link<readonly string[]>[];
}

const UNEXPIRED = '(expires_at is null or expires_at > statement_timestamp())';
const ENDS_AT = 'extract(epoch from expires_at) * 1000';
// Any effect but 'allow' denies.
const ITEM = "case effect when 'allow' then '+' else '-' end || permission";

/**
 * One statement, and so one state: a row for each user who exists, and one for each role that they reach.
 * The arrays hide row counts from the planner, which would expect 100,000 roles and spend seconds on JIT
 * compilation in a caller's transaction, where the setting is not ours to change.
 */
export function policySql(users: readonly string[]): string {
  return `
    with recursive asked as (
      select id, disabled, array(
        select r from rbac.user_roles r where user_id = u.id and ${UNEXPIRED} order by role, tenant) as assignments
      from rbac.users u where id = any (array(select json_array_elements_text(${pg.escapeLiteral(JSON.stringify(users))})))
      limit ${users.length}
    ), reached(role) as (
      select role from asked, unnest(assignments)
      union select parent from reached, unnest(array(select parent from rbac.role_parents p where p.role = reached.role)) parent
    )
    select id as name, null as grants, json_build_object(
      'disabled', disabled,
      'roles', array(select json_build_array(role, tenant, ${ENDS_AT}) from unnest(assignments)),
      'direct', array(
        select json_build_array(array_agg(${ITEM} order by permission collate "C", effect), tenant, ${ENDS_AT})
        from rbac.user_permissions where user_id = asked.id and ${UNEXPIRED} group by tenant, expires_at order by tenant, expires_at)
      )::text as detail
    from asked
    union all
    select role,
      array_to_json(array(select ${ITEM} from rbac.role_permissions g where g.role = reached.role order by permission, effect))::text,
      array_to_json(array(select parent from rbac.role_parents p where p.role = reached.role order by parent))::text
    from unnest(array(table reached)) as reached(role)`;
}

/** Reads on Leasehold's own connections. */
export async function readPolicy(query: Query, users: readonly string[], timeoutMs: number): Promise<Policy> {
  // However large the batch, compiling it would take far longer than running it.
  const settings = `set local jit = off; set local statement_timeout = ${timeoutMs};`;
  return new Policy(await query(settings + policySql(users)));
}

/** What `policySql` returned. */
export class Policy {
  readonly #users = new Map<string, UserRow>();
  readonly #roles = new Map<string, { readonly set: string; readonly parents: readonly string[] }>();
  readonly #closures = new Map<string, { readonly roles: readonly string[]; readonly everywhere: Holding }>();

  constructor(rows: readonly TextRow[]) {
    for (const { name, grants, detail } of rows) {
      if (grants === null) this.#users.set(name!, JSON.parse(detail!) as UserRow);
      else this.#roles.set(name!, { set: grants!.slice(1, -1), parents: JSON.parse(detail!) as string[] });
    }
  }

  grantsOf(id: string): Loaded<UserGrants> {
    const user = this.#users.get(id);
    const ids = [id];
    const dependencies: Dependency[] = [{ table: 'rbac.users', where: { id: ids } }];
    if (!user || user.disabled) return { value: [], dependencies };

    const holdings: Holding[] = user.direct.map(([items, tenant]) => ({
      set: JSON.stringify(items).slice(1, -1),
      tenant,
    }));
    const reached = new Set<string>();
    for (const [role, tenant] of user.roles) {
      const { roles, everywhere } = this.#closureOf(role);
      for (const name of roles) reached.add(name);
      if (everywhere.set !== '')
        holdings.push(tenant === null ? everywhere : { set: everywhere.set, tenant });
    }
    // Renaming or deleting a role or a permission cascades to these tables, so they need no tags of their own.
    const role = [...reached];
    dependencies.push(
      { table: 'rbac.user_roles', where: { user_id: ids } },
      { table: 'rbac.user_permissions', where: { user_id: ids } },
      { table: 'rbac.role_permissions', where: { role } },
      { table: 'rbac.role_parents', where: { role } },
    );
    const validUntil = [...user.roles, ...user.direct].reduce(
      (first, link) => Math.min(first, endOf(link)),
      Infinity,
    );
    // A copy has no spare capacity, which would be most of a small array.
    return { value: holdings.slice(), dependencies, validUntil };
  }

  describe(id: string): UserRecord {
    const user = this.#users.get(id);
    if (!user) return NOBODY;
    const listed = (set: string, link: Link<unknown>, path: () => string[]): ExplainedGrant[] =>
      [...decodeSet(set)].flatMap(([permission, verdict]) =>
        (
          [
            ['allow', ALLOW],
            ['deny', DENY],
          ] as const
        )
          .filter(([, bit]) => verdict & bit)
          .map(([effect]) => ({
            permission,
            effect,
            tenant: link[1],
            expiresAt: expiryDate(endOf(link)),
            path: path(),
          })),
      );
    const direct = user.direct.flatMap((link) =>
      listed(JSON.stringify(link[0]).slice(1, -1), link, () => []),
    );
    const inherited = user.roles.flatMap((link) => {
      const heirs = this.#walk(link[0]);
      return [...heirs.keys()].flatMap((role) =>
        listed(this.#roles.get(role)!.set, link, () => pathTo(role, heirs)),
      );
    });
    return { status: user.disabled ? 'disabled-user' : 'active', grants: [...direct, ...inherited] };
  }

  #closureOf(role: string): { readonly roles: readonly string[]; readonly everywhere: Holding } {
    return getOrCreate(this.#closures, role, () => {
      const roles = [...this.#walk(role).keys()];
      const sets = roles.map((name) => this.#roles.get(name)!.set).filter((set) => set !== '');
      return { roles, everywhere: { set: sets.join(), tenant: null } };
    });
  }

  /** Each role reached, with the one that it was first reached from. Breadth first, so a cycle does no harm. */
  #walk(start: string): Map<string, string | undefined> {
    const heirs = new Map<string, string | undefined>([[start, undefined]]);
    for (const role of heirs.keys()) {
      for (const parent of this.#roles.get(role)!.parents) if (!heirs.has(parent)) heirs.set(parent, role);
    }
    return heirs;
  }
}

function endOf([, , endsAt]: Link<unknown>): number {
  return endsAt === null ? Infinity : Number(endsAt);
}

function pathTo(role: string, heirs: ReadonlyMap<string, string | undefined>): string[] {
  const path: string[] = [];
  for (let step: string | undefined = role; step !== undefined; step = heirs.get(step)) path.push(step);
  return path.reverse();
}
