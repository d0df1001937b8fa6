// The rules in their plainest form, on a dump of the seven tables. It shares no code with the library.

function matches(granted, permission) {
  if (granted === '*' || granted === permission) return true;
  return granted.endsWith(':*') && permission.startsWith(granted.slice(0, -1));
}

/** Each role that `role` reaches, with the number of roles on the shortest way there. */
function reach(tables, role) {
  const lengths = new Map([[role, 1]]);
  for (const [heir, length] of lengths) {
    for (const link of tables.role_parents) {
      if (link.role === heir && !lengths.has(link.parent)) lengths.set(link.parent, length + 1);
    }
  }
  return lengths;
}

/** A grant of an explanation as text. Shortest paths can tie, so only a path's ends and length are in it. */
export function grantText({ permission, effect, tenant, expiresAt }, from, to, length) {
  return JSON.stringify([permission, effect, tenant, expiresAt, from, to, length]);
}

export function decide(tables, userId, permission, tenant) {
  const user = tables.users.find(({ id }) => id === userId);
  const holds = (row) =>
    row.user_id === userId &&
    (row.tenant === null || row.tenant === tenant) &&
    (row.expires_at === null || new Date(row.expires_at) > new Date());
  const direct = tables.user_permissions.filter(holds).map((row) => ({ ...row, length: 0 }));
  const byRole = tables.user_roles.filter(holds).flatMap((assignment) => {
    const reached = reach(tables, assignment.role);
    return tables.role_permissions
      .filter(({ role }) => reached.has(role))
      .map((row) => ({ ...assignment, ...row, from: assignment.role, length: reached.get(row.role) }));
  });
  const grants = [...direct, ...byRole].filter((grant) => matches(grant.permission, permission));

  let reason = 'allowed';
  if (!user) reason = 'unknown-user';
  else if (user.disabled) reason = 'disabled-user';
  else if (grants.some(({ effect }) => effect === 'deny')) reason = 'denied';
  else if (grants.length === 0) reason = 'no-grant';
  const texts = grants.map((grant) =>
    grantText(
      { ...grant, expiresAt: grant.expires_at && new Date(grant.expires_at) },
      grant.from,
      grant.role,
      grant.length,
    ),
  );
  return { allowed: reason === 'allowed', reason, grants: texts.toSorted() };
}
