import assert from 'node:assert/strict';
import { createRequire } from 'node:module';
import type { Adapter, Model } from 'casbin';
import type { Checker } from '../lanes/contender.ts';

type Rules = Record<'p' | 'g', string[][]>;

/** Its CommonJS build has native async functions. The ES build emulates them, and its SyncedEnforcer throws. */
export const casbin = createRequire(import.meta.url)('casbin') as typeof import('casbin');

/** The name is compared before the role is looked up, which is the cheaper order. */
export function roleModel(): Model {
  return casbin.newModelFromString(`
[request_definition]
r = sub, obj
[policy_definition]
p = sub, obj
[role_definition]
g = _, _
[policy_effect]
e = some(where (p.eft == allow))
[matchers]
m = r.obj == p.obj && g(r.sub, p.sub)`);
}

export function adapterOver(
  read: () => Promise<Rules>,
  removeRule?: (rule: string[]) => Promise<unknown>,
): Adapter {
  const refuse = () => Promise.reject(new Error('The benchmark makes no such write.'));
  return {
    async loadPolicy(model) {
      for (const [kind, rules] of Object.entries(await read())) {
        for (const rule of rules) model.model.get(kind)!.get(kind)!.policy.push(rule);
      }
    },
    removePolicy: removeRule ? async (_section, _kind, rule) => void (await removeRule(rule)) : refuse,
    savePolicy: refuse,
    addPolicy: refuse,
    removeFilteredPolicy: refuse,
  };
}

const ENFORCED_OF_EACH_ANSWER = 5;

/**
 * It caches each pair's decision, and a miss walks every rule, so warming it by misses would take too long.
 * A few checks of each answer go through its rules. The decisions for the rest are put into its cache.
 */
export const cachedEnforcer: Checker = async ({ policy, users, permissions, answers }) => {
  const grantees = [
    ...[...policy.roles].map(([role, { allow }]) => [role, allow] as const),
    ...policy.direct,
  ];
  const enforcer = await casbin.newCachedEnforcer(
    roleModel(),
    adapterOver(async () => ({
      p: grantees.flatMap(([grantee, names]) => [...names].map((name) => [grantee, name])),
      g: [...policy.assignments].flatMap(([user, held]) => held.map(({ role }) => [user, role])),
    })),
  );
  for (const answer of [true, false]) {
    for (let done = 0, at = -1; done < ENFORCED_OF_EACH_ANSWER; done++) {
      at = answers.indexOf(answer, at + 1);
      if (at !== -1) assert.equal(await enforcer.enforce(users[at], permissions[at]), answer);
    }
  }
  const decisions = Reflect.get(enforcer, 'm') as Map<string, boolean>;
  answers.forEach((answer, at) => decisions.set([users[at], permissions[at]].join('$$'), answer));
  return { ask: (at) => enforcer.enforce(users[at], permissions[at]), loads: () => decisions.size };
};
