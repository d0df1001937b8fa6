import type { TextRow } from '../../../cache/postgres/connections.ts';
import { getOrCreate } from '../../../cache/support/maps.ts';
import type { Holding } from '../grants.ts';

interface Closure {
  readonly roles: readonly string[];
  readonly everywhere: Holding;
}

/** Roles as they were in one state, each with all its ancestors. */
export class Roles {
  /** The length of their grants' text. */
  size = 0;
  readonly #byName = new Map<string, { readonly set: string; readonly parents: readonly string[] }>();
  readonly #closures = new Map<string, Closure>();

  /** Takes in the roles among these rows that it lacks. */
  add(rows: readonly TextRow[]): this {
    for (const { kind, name, grants, detail } of rows) {
      if (kind !== 'role' || this.has(name!)) continue;
      this.#byName.set(name!, { set: grants!.slice(1, -1), parents: JSON.parse(detail!) as string[] });
      this.size += name!.length + grants!.length + detail!.length;
    }
    return this;
  }

  has(role: string): boolean {
    return this.#byName.has(role);
  }

  ownGrants(role: string): string {
    return this.#byName.get(role)!.set;
  }

  closureOf(role: string): Closure {
    return getOrCreate(this.#closures, role, () => {
      const roles = [...this.walk(role).keys()];
      const set = roles
        .map((name) => this.ownGrants(name))
        .filter((own) => own !== '')
        .join();
      this.size += set.length;
      return { roles, everywhere: { set, tenant: null } };
    });
  }

  /** Each role reached, with the one that it was first reached from. Breadth first, so a cycle does no harm. */
  walk(start: string): Map<string, string | undefined> {
    const heirs = new Map<string, string | undefined>([[start, undefined]]);
    for (const role of heirs.keys()) {
      for (const parent of this.#byName.get(role)!.parents) if (!heirs.has(parent)) heirs.set(parent, role);
    }
    return heirs;
  }
}
