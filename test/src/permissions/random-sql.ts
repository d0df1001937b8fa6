import fc from 'fast-check';
import pg from 'pg';

export const USERS = ['ada', 'Ada', 'bob', '7', "o'b,\\?", '__proto__'];
export const TENANTS = [null, 'acme', 'globex'];
const ROLES = ['r1', 'r2', 'r3', 'r4', 'r5', 'r6', '*', 'a,"b"'];
const GRANTED = ['*', 'a:*', 'a:b:*', 'b:*', 'a', 'a:b', 'a:b:c', 'a:c', 'b:a', 'c', 'a*', 'a:*:c'];
export const CHECKED = [...GRANTED, 'a:', 'a:new', 'a:b:new', 'new', 'new:new'];

const literal = (value) => (value === null ? 'null' : pg.escapeLiteral(value));
const among = (values) => fc.constantFrom(...values.map(literal));
const user = among(USERS);
const role = among(ROLES);
const permission = among(GRANTED);
const effect = among(['allow', 'allow', 'allow', 'allow', 'deny']);
const tenant = among([null, ...TENANTS]);
const expiry = among([null, null, null, '2001-01-01Z', '2998-01-01Z', '2999-01-01Z']);

const NAMES = {
  users: ['id', user, USERS],
  roles: ['name', role, ROLES],
  permissions: ['name', permission, GRANTED],
};
const LINKS = {
  user_roles: { user_id: user, role, tenant, expires_at: expiry },
  role_permissions: { role, permission, effect },
  user_permissions: { user_id: user, permission, effect, tenant, expires_at: expiry },
  role_parents: { role, parent: role },
};

const ALL_NAMES = Object.entries(NAMES)
  .map(
    ([table, [, , names]]) =>
      `insert into rbac.${table} values (${names.map(literal).join('), (')}) on conflict do nothing`,
  )
  .join(';');

function inserts(table, minLength, maxLength) {
  const columns = LINKS[table];
  return fc
    .array(fc.tuple(...Object.values(columns)), { minLength, maxLength, size: 'max' })
    .map(
      (rows) =>
        `insert into rbac.${table} (${Object.keys(columns)}) values (${rows.join('), (')}) on conflict do nothing`,
    );
}

function equation(columns) {
  return fc.oneof(...Object.entries(columns).map(([column, value]) => value.map((text) => [column, text])));
}

const linkChanges = Object.entries(LINKS).map(([table, columns]) => {
  const where = equation(columns).map((sides) => sides.join(' is not distinct from '));
  const row = where.map((condition) => `ctid = (select min(ctid) from rbac.${table} where ${condition})`);
  return fc.oneof(
    { weight: 8, arbitrary: inserts(table, 1, 3) },
    { weight: 4, arbitrary: fc.oneof(where, row).map((rows) => `delete from rbac.${table} where ${rows}`) },
    {
      weight: 6,
      arbitrary: fc
        .tuple(equation(columns), fc.oneof(where, row))
        .map(([set, rows]) => `update rbac.${table} set ${set.join(' = ')} where ${rows}`),
    },
    { weight: 1, arbitrary: fc.constant(`truncate rbac.${table}`) },
  );
});

const nameChanges = Object.entries(NAMES).map(([table, [column, name]]) =>
  fc.oneof(
    name.map((gone) => `delete from rbac.${table} where ${column} = ${gone}`),
    fc
      .tuple(name, name)
      .map(
        ([from, to]) =>
          `delete from rbac.${table} where ${column} = ${to}; update rbac.${table} set ${column} = ${to} where ${column} = ${from}`,
      ),
  ),
);

/** Some of these break a constraint, which rolls back all that came with them. */
const statement = fc.oneof(
  ...linkChanges,
  ...linkChanges,
  fc.oneof(...nameChanges),
  user.map((id) => `update rbac.users set disabled = not disabled where id = ${id} or disabled`),
  fc.constant(ALL_NAMES),
);

export const randomChange = fc
  .tuple(fc.array(statement, { minLength: 1, maxLength: 2 }), fc.nat(9))
  .map(([statements, fate]) => `begin; ${statements.join('; ')}; ${fate === 9 ? 'rollback' : 'commit'}`);

/** Replaces the whole policy. With this many assignments, some users outgrow the packed row. */
export const randomPolicy = fc
  .tuple(
    inserts('user_roles', 3, 60),
    inserts('role_permissions', 3, 20),
    inserts('user_permissions', 1, 15),
    inserts('role_parents', 1, 8),
  )
  .map((links) =>
    [...Object.keys(NAMES).map((table) => `delete from rbac.${table}`), ALL_NAMES, ...links].join(';\n'),
  );
