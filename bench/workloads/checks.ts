import { allows, buildPolicy, type Policy, type Workload } from './policy.ts';
import { sample, seededRandom } from './random.ts';

/** Checks drawn ahead of time, as parallel arrays. The first `userCount` of them visit every user once. */
export interface Checks {
  readonly policy: Policy;
  readonly userCount: number;
  readonly users: readonly string[];
  readonly permissions: readonly string[];
  /** Positions in `policy.permissions`. */
  readonly permissionNumbers: Int32Array;
  readonly tenants: readonly (string | undefined)[];
  readonly answers: readonly boolean[];
}

/** Far more checks than a branch predictor can learn, and than there are users. */
const FEWEST_CHECKS = 2 ** 16;
const CHECKS_PER_USER = 10;

export async function buildChecks(workload: Workload): Promise<Checks> {
  const policy = await buildPolicy(workload);
  const below = seededRandom(2);
  const asked = sample(policy.users, workload.hotUsers ?? policy.users.length, below);
  const length = Math.max(FEWEST_CHECKS, CHECKS_PER_USER * asked.length);
  const users = Array.from({ length }, (_, at) => asked[at] ?? asked[below(asked.length)]!);
  const permissionNumbers = Int32Array.from({ length }, () => below(policy.permissions.length));
  const permissions = Array.from(permissionNumbers, (number) => policy.permissions[number]!);
  // Most checks name the user's own tenant, in which all of the user's roles count.
  const tenants = users.map((user) => {
    if (!workload.rich) return undefined;
    const own = policy.assignments.get(user)!.find(({ tenant }) => tenant)!.tenant;
    return below(4) === 0 ? policy.tenants[below(policy.tenants.length)] : own;
  });
  const answers = users.map((user, at) => allows(policy, user, permissions[at]!, tenants[at]));
  return { policy, userCount: asked.length, users, permissions, permissionNumbers, tenants, answers };
}
