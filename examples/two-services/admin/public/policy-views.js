import { element } from './dom.js';

const REASONS = {
  allowed: 'A grant allows it, and none denies it.',
  denied: 'A deny outweighs every allow.',
  'no-grant': 'No grant matches.',
  'unknown-user': 'There is no such user.',
  'disabled-user': 'The user is disabled.',
};

const tag = (text, kind = '') => element('span', { class: `tag ${kind}` }, text);

/** Ticking it PUTs `row` to the route, and unticking it DELETEs the row. */
function checkbox(route, row, checked, label) {
  const data = { 'data-route': route, 'data-key': JSON.stringify(row) };
  return element('input', { type: 'checkbox', checked, 'aria-label': label, ...data });
}

function covers(granted, permission) {
  const isWildcard = granted === '*' || granted.endsWith(':*');
  return isWildcard ? permission.startsWith(granted.slice(0, -1)) : granted === permission;
}

/** What else bears on a cell, beside its own box: a deny if there is one, or else the nearest allow. */
function noteOn(role, permission, effect, roles) {
  const lineage = new Set([role]);
  for (const { parents } of lineage)
    for (const other of roles) if (parents.includes(other.name)) lineage.add(other);
  const others = [...lineage].flatMap((from) =>
    from.grants
      .filter((grant) => covers(grant.permission, permission))
      .filter((grant) => !(from === role && grant.permission === permission && grant.effect === effect))
      .map((grant) => ({ ...grant, source: from === role ? grant.permission : from.name })),
  );
  const shown = others.find((grant) => grant.effect === 'deny') ?? others[0];
  if (!shown) return false;
  const verb = shown.effect === 'deny' ? 'denied' : 'allowed';
  return element(
    'small',
    { class: shown.effect },
    shown.source === permission ? verb : `${verb} by ${shown.source}`,
  );
}

export function gridView({ roles, permissions }, effect) {
  const cell = (role, permission) => {
    const isSet = role.grants.some((grant) => grant.permission === permission && grant.effect === effect);
    const label = `${role.name}: ${effect} ${permission}`;
    const box = checkbox('grants', { role: role.name, permission, effect }, isSet, label);
    return element(
      'td',
      { 'data-key': permission },
      element('label', {}, box, noteOn(role, permission, effect, roles)),
    );
  };
  const row = (role) => {
    const parents = role.parents.length > 0 && element('small', {}, `inherits ${role.parents.join(', ')}`);
    const cells = permissions.map((permission) => cell(role, permission));
    return element(
      'tr',
      { 'data-key': role.name },
      element('th', { scope: 'row' }, role.name, parents),
      cells,
    );
  };
  const columns = permissions.map((name) => element('th', { scope: 'col' }, element('code', {}, name)));
  return [
    element('thead', {}, element('tr', {}, element('th', { scope: 'col' }, 'Role'), columns)),
    element('tbody', { class: effect }, roles.map(row)),
  ];
}

export function usersView({ users, roles, assignments }, articlesUrl) {
  return users.map(({ id: user, disabled }) => {
    const held = assignments.filter((assignment) => assignment.user === user);
    const everywhere = roles.map(
      ({ name }) =>
        held.find(({ role, tenant }) => role === name && tenant === null) ?? { role: name, tenant: null },
    );
    const chips = [...everywhere, ...held.filter(({ tenant }) => tenant !== null)].map((assignment) => {
      const { role, tenant } = assignment;
      const text = role + limitsOf(assignment);
      const box = checkbox(
        'assignments',
        { user, role, tenant },
        held.includes(assignment),
        `${user} is ${text}`,
      );
      return element('label', { class: 'chip', 'data-key': box.dataset.key }, box, text);
    });
    const href = `${articlesUrl}/?${new URLSearchParams({ as: user })}`;
    return element(
      'li',
      { 'data-key': user },
      element('b', {}, user, disabled && tag('disabled', 'deny')),
      element('div', { class: 'chips' }, chips),
      element('a', { href, target: '_blank', 'aria-label': `Open articles as ${user}` }, 'Open articles'),
    );
  });
}

export function optionsView(names) {
  return names.map((name) => element('option', { value: name, 'data-key': name }, name));
}

function limitsOf({ tenant, expiresAt }) {
  return (
    (tenant ? ` in ${tenant}` : '') + (expiresAt ? ` until ${new Date(expiresAt).toLocaleString()}` : '')
  );
}

export function explanationView({ user }, { allowed, reason, grants }) {
  const lines = grants.map((grant) =>
    element(
      'li',
      {},
      element('span', {}, [user, ...grant.path].join(' → '), limitsOf(grant)),
      element('span', {}, tag(grant.effect, grant.effect), ' ', element('code', {}, grant.permission)),
    ),
  );
  const verdict = element('b', {}, allowed ? 'Allowed' : 'Not allowed');
  return [
    element('p', { class: `verdict ${allowed ? 'allow' : 'deny'}` }, verdict, ' ', REASONS[reason]),
    element('ul', { class: 'rows' }, lines),
  ];
}
