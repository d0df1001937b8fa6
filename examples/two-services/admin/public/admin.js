import { update } from './dom.js';
import { explanationView, gridView, optionsView, usersView } from './policy-views.js';
import { servicesView } from './services-view.js';

const REFRESH_EVERY_MS = 1000;
const find = (selector) => document.querySelector(selector);
const fieldsOf = (form) => Object.fromEntries(new FormData(form));

/** Counts the user's actions. An answer asked for before the latest one would undo it on the screen. */
let actions = 0;
/** Changes go one after another, so that a quick tick and untick arrive in that order. */
let changes = Promise.resolve();
let hasLostContact = false;

async function call(method, path, body) {
  const headers = { 'content-type': 'application/json' };
  const response = await fetch(path, { method, headers, body: JSON.stringify(body) });
  const answer = response.status === 204 ? undefined : await response.json();
  if (!response.ok) throw Object.assign(new Error(answer.message), { status: response.status });
  return answer;
}

function say(text, kind = '') {
  const notice = find('#notice');
  notice.className = kind;
  if (notice.textContent !== text) notice.textContent = text;
}

function showPanels(isAdmitted) {
  if (!find(isAdmitted ? '#panels' : '#door').hidden) return;
  find('#door').hidden = isAdmitted;
  find('#panels').hidden = find('#account').hidden = !isAdmitted;
  find(isAdmitted ? '#grid-title' : '#sign-in input').focus();
}

async function load(isCurrent) {
  const [policy, services] = await Promise.all([call('GET', '/api/policy'), call('GET', '/api/services')]);
  if (!isCurrent()) return;
  update(find('#me'), [new Text(policy.me)]);
  update(find('#grid'), gridView(policy, find('#effect :checked').value));
  update(find('#users'), usersView(policy, services.articlesUrl));
  update(find('#services'), servicesView(services.meters));
  update(find('#question [name=user]'), optionsView(policy.users.map(({ id }) => id)));
  update(find('#question [name=permission]'), optionsView(policy.checked));
  showPanels(true);

  const question = fieldsOf(find('#question'));
  const explanation = await call('GET', `/api/explanation?${new URLSearchParams(question)}`);
  if (isCurrent()) update(find('#explanation'), explanationView(question, explanation));
}

async function refresh() {
  const asOf = actions;
  const isCurrent = () => asOf === actions;
  await changes;
  try {
    await load(isCurrent);
    if (hasLostContact) say('');
    hasLostContact = false;
  } catch (error) {
    if (!isCurrent()) return;
    hasLostContact = error.status !== 401 && error.status !== 403;
    if (hasLostContact) return say('No answer from the admin service. What you see may be old.', 'deny');
    showPanels(false);
    if (error.status === 403) say('403: this user lacks admin:manage.', 'deny');
  }
}

/** Resolves to whether the change was made. */
function change(method, path, body, confirmation = '') {
  actions++;
  changes = changes.then(async () => {
    try {
      await call(method, path, body);
      say(confirmation);
      return true;
    } catch (error) {
      say(error.message, 'deny');
      return false;
    }
  });
  void refresh();
  return changes;
}

document.addEventListener('change', ({ target }) => {
  const { route, key } = target.dataset;
  if (route) {
    const confirmation = `${target.checked ? 'Added' : 'Removed'} “${target.ariaLabel}”.`;
    void change(target.checked ? 'PUT' : 'DELETE', `/api/${route}`, JSON.parse(key), confirmation);
  } else if (target.closest('#effect, #question')) {
    actions++;
    void refresh();
  }
});

document.addEventListener('submit', async (event) => {
  event.preventDefault();
  const form = event.target;
  const fields = fieldsOf(form);
  if (form.id === 'sign-in') return change('PUT', '/session', fields);
  if (await change('PUT', `/api/${form.dataset.creates}`, fields, `Added “${fields.name}”.`)) form.reset();
});

find('#sign-out').addEventListener('click', () => change('DELETE', '/session'));

find('#grid').addEventListener('keydown', (event) => {
  const step = { ArrowUp: [-1, 0], ArrowDown: [1, 0], ArrowLeft: [0, -1], ArrowRight: [0, 1] }[event.key];
  const cell = event.target.closest('td');
  if (!step || !cell || event.altKey || event.metaKey) return;
  event.preventDefault();
  const row = event.currentTarget.rows[cell.parentElement.rowIndex + step[0]];
  row?.cells[cell.cellIndex + step[1]]?.querySelector('input')?.focus();
});

async function keepRefreshing() {
  await refresh();
  setTimeout(keepRefreshing, REFRESH_EVERY_MS);
}
void keepRefreshing();
