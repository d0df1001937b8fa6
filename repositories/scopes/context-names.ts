import type { EntityManager } from '@mikro-orm/postgresql';

const claims = new Set<{ readonly em: EntityManager }>();

/**
 * MikroORM finds the ambient EntityManager by `contextName`, so two ORMs of one name would use each other's
 * scopes. The later one is renamed. Returns the way to give the name up.
 */
export function claimContextName(em: EntityManager): () => void {
  const isTaken = (name: string): boolean =>
    [...claims].some((claim) => claim.em !== em && claim.em.name === name);
  let name = em.name;
  for (let number = 2; isTaken(name); number++) name = `${em.name}-${number}`;
  em.config.set('contextName', name);
  (em as { name: string }).name = name;
  const claim = { em };
  claims.add(claim);
  return () => claims.delete(claim);
}
