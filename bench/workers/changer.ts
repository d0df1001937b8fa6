// Another service's writer: plain SQL, one user's roles at a time, at a steady rate.
import { setTimeout as sleep } from 'node:timers/promises';
import { connectTo } from '../support/database.ts';
import { userId } from '../workloads/policy.ts';
import { seededRandom } from '../workloads/random.ts';

const LONGEST_RUN_MS = 60_000;

export default async function startChanger({ url, users }: { url: string; users: number }) {
  const { sql } = await connectTo(url);
  // Nobody checks this permission, so each change evicts its user and leaves the reference answers true.
  await sql(`
    insert into rbac.roles values ('visitor');
    insert into rbac.permissions values ('lobby:enter');
    insert into rbac.role_permissions (role, permission) values ('visitor', 'lobby:enter')`);
  const below = seededRandom(4);
  const visitors = new Set<string>();
  let isRunning = false;
  let running = Promise.resolve(0);

  async function change(): Promise<void> {
    const user = userId(below(users));
    if (visitors.delete(user)) {
      await sql("delete from rbac.user_roles where user_id = $1 and role = 'visitor'", [user]);
    } else {
      visitors.add(user);
      await sql("insert into rbac.user_roles (user_id, role) values ($1, 'visitor')", [user]);
    }
  }

  async function run(perSecond: number): Promise<number> {
    const startedAt = performance.now();
    const elapsedMs = () => performance.now() - startedAt;
    let changes = 0;
    while (isRunning && elapsedMs() < LONGEST_RUN_MS) {
      await change();
      const waitMs = (++changes * 1000) / perSecond - elapsedMs();
      if (waitMs > 0) await sleep(waitMs);
    }
    return (changes * 1000) / elapsedMs();
  }

  return {
    begin(perSecond: number): void {
      isRunning = perSecond > 0;
      running = isRunning ? run(perSecond) : Promise.resolve(0);
    },
    /** Resolves to the commits a second that it reached. */
    end(): Promise<number> {
      isRunning = false;
      return running;
    },
  };
}
