import { once } from 'node:events';
import { createServer, get } from 'node:http';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { connect } from '../support/database.ts';
import { addressesOf, launchChromium, spawnExample } from './example.ts';

let example, browser, adminUrl, articlesUrl, databaseUrl;

beforeAll(async () => {
  example = spawnExample();
  ({ adminUrl, articlesUrl, databaseUrl } = await addressesOf(example));
  browser = await launchChromium();
});
afterAll(() => Promise.all([browser?.close(), example.pressCtrlC()]));

/** The page, signed in by keyboard. The test fails if it throws, opens a dialog or loads from another origin. */
async function openAdmin(user = 'ada', options = {}) {
  const context = await browser.newContext({ viewport: { width: 1280, height: 840 }, ...options });
  const page = await context.newPage();
  const surprises = [];
  page.on('pageerror', (error) => surprises.push(error));
  page.on('dialog', (dialog) => surprises.push(dialog.message()));
  page.on('request', (request) => request.url().startsWith(adminUrl) || surprises.push(request.url()));
  onTestFinished(async () => {
    await context.close();
    expect(surprises).toEqual([]);
  });
  await page.goto(adminUrl);
  await page.locator('#sign-in input:focus').fill(user);
  await page.keyboard.press('Enter');
  if (user === 'ada') await page.locator('.verdict').waitFor();

  const box = (name) => page.getByRole('checkbox', { name, exact: true });
  const textOf = (selector) => expect.poll(() => page.locator(selector).innerText());
  const set = async (name, isOn) => {
    await box(name).setChecked(isOn);
    await textOf('#notice').toBe(`${isOn ? 'Added' : 'Removed'} “${name}”.`);
  };
  const ask = async (who, permission) => {
    await page.locator('#question [name=user]').selectOption(who);
    await page.locator('#question [name=permission]').selectOption(permission);
  };
  return { context, page, box, textOf, set, ask };
}

/** Opens the articles, and returns a way to load them again once that service has had time to hear of a change. */
async function openArticles(context, user) {
  const page = await context.newPage();
  const load = async () => (await page.goto(`${articlesUrl}/?${new URLSearchParams({ as: user })}`)).status();
  // The promise is one second, so that wait and a single load test it. Loading until it passes would not.
  return { page, load, loadAfterChange: () => page.waitForTimeout(1000).then(load) };
}

test('shows the hit rate and the lag of two processes, and they move', async () => {
  const { page, textOf, ask } = await openAdmin('ada', { deviceScaleFactor: 1.5 });
  for (const [name, framework] of Object.entries({ Admin: 'Express', Articles: 'Fastify' })) {
    const card = `#services [data-key=${name}]`;
    await textOf(card).toMatch(new RegExp(`${framework}.*\\d+%.*Median lag\\s+(< )?\\d+ ms`, 's'));
    await textOf(`${card} dd small >> nth=0`).not.toBe(
      await page.locator(`${card} dd small`).first().innerText(),
    );
  }
  expect(new Set((await page.locator('#services').innerText()).match(/process \d+/g)).size).toBe(2);

  // SCREENSHOT=docs/admin-page.png renews the picture in the README.
  if (!process.env.SCREENSHOT) return;
  await ask('dev', 'article:read');
  await page.waitForTimeout(15_000);
  await page.screenshot({ path: process.env.SCREENSHOT });
});

test("unticking a box makes the other service's next page load a 403", async () => {
  const { context, set } = await openAdmin();
  const articles = await openArticles(context, 'bob');
  expect(await articles.load()).toBe(200);
  expect(await articles.page.getByRole('listitem').count()).toBe(2);

  await set('reader: allow article:read', false);
  expect(await articles.loadAfterChange()).toBe(403);
  expect(await articles.page.getByRole('heading', { level: 2 }).innerText()).toBe('403 Forbidden');
  await set('reader: allow article:read', true);
  expect(await articles.loadAfterChange()).toBe(200);
});

test('a role that is assigned lets its user publish, until it is removed', async () => {
  const { context, set } = await openAdmin();
  const { page, loadAfterChange } = await openArticles(context, 'bob');
  await set('bob is publisher', true);
  await loadAfterChange();
  await page.getByRole('button', { name: 'publish Roles' }).click();
  await page.getByRole('button', { name: 'withdraw Roles' }).click();
  await page.getByText('draft').waitFor();

  await set('bob is publisher', false);
  await page.getByRole('button', { name: 'publish Roles' }).click();
  await expect.poll(() => page.title()).toContain('403');
});

test('explains a decision by its role paths, and follows a change', async () => {
  const { page, textOf, set, ask } = await openAdmin();
  await ask('bob', 'article:publish');
  await textOf('#explanation').toMatch(/Not allowed\s+No grant/);
  await ask('cleo', 'article:read');
  await textOf('#explanation').toMatch(/^Allowed.*cleo → publisher → editor → reader\s+allow article:read/s);

  await page.getByRole('radio', { name: 'Denies' }).check();
  await set('editor: deny article:*', true);
  await textOf('#explanation').toMatch(/^Not allowed.*cleo → publisher → editor\s+deny article:\*/s);
  await textOf('#grid [data-key=publisher] [data-key="article:read"]').toBe('denied by editor');
  await set('editor: deny article:*', false);
  await textOf('#explanation').toMatch(/^Allowed/);
});

test('works by keyboard, and keeps the focus and a half-typed name across updates', async () => {
  const { page, box, textOf } = await openAdmin();
  const { sql } = await connect(databaseUrl);
  const press = async (...keys) => {
    for (const key of keys) await page.keyboard.press(key);
  };
  const focused = () => page.evaluate(() => document.activeElement.ariaLabel);

  await press('Tab', 'Tab', 'ArrowDown', 'ArrowRight', 'Space');
  await textOf('#notice').toBe('Added “editor: allow article:*”.');
  await sql("insert into rbac.roles values ('auditor')");
  await box('auditor: allow article:read').waitFor();
  expect(await focused()).toBe('editor: allow article:*');
  await press('Space');
  await textOf('#notice').toBe('Removed “editor: allow article:*”.');

  for (let presses = 0; (await focused()) !== 'New user'; presses++) {
    expect(presses).toBeLessThan(100);
    await press('Tab');
  }
  await page.keyboard.type('ev');
  await sql("delete from rbac.roles where name = 'auditor'");
  await box('auditor: allow article:read').waitFor({ state: 'detached' });
  await press('e', 'Enter');
  await box('eve is reader').waitFor();
  await press('Shift+Tab', 'Shift+Tab', 'Shift+Tab', 'Space');
  await textOf('#notice').toBe('Added “eve is reader”.');
  await press('Tab', 'Tab', 'Tab', 'Tab', 'Tab', 'End');
  await textOf('#explanation').toContain('eve → reader');
});

test('markup in a name shows as text in both services', async () => {
  // Without the content security policy, so that the escaping is what is tested.
  const { context, page, textOf, set, ask } = await openAdmin('ada', { bypassCSP: true });
  const { sql } = await connect(databaseUrl);
  const [user, role] = ['"><img src=x onerror=alert(1)>&', "<i>role</i>'"];
  await page.getByLabel('New user').fill(user);
  await page.keyboard.press('Enter');
  await page.getByLabel('New role').fill(role);
  await page.keyboard.press('Enter');
  await set(`${role}: allow article:*`, true);
  await set(`${user} is ${role}`, true);
  await ask(user, 'article:read');
  await textOf('#explanation').toContain(`${user} → ${role}`);
  expect(await page.locator('img, i').count()).toBe(0);

  await sql('insert into article (title, published) values ($1, false)', [user]);
  const articles = await openArticles(context, user);
  expect(await articles.loadAfterChange()).toBe(200);
  expect(await articles.page.getByRole('listitem').last().innerText()).toContain(user);
  expect(await articles.page.locator('img').count()).toBe(0);
  await sql('delete from rbac.roles where name = $1', [role]);
  expect(await articles.loadAfterChange()).toBe(403);
  expect(await articles.page.locator('section p').innerText()).toContain(user);
  expect(await articles.page.getByLabel('Read as').inputValue()).toBe(user);
});

test('a refused change says why, and the box goes back', async () => {
  const { page, box, textOf } = await openAdmin();
  await box('ada is admin').click();
  await textOf('#notice').toContain('lock you out');
  await expect.poll(() => box('ada is admin').isChecked()).toBe(true);

  await page.getByLabel('New role').fill('x'.repeat(256));
  await page.keyboard.press('Enter');
  await textOf('#notice').toContain('1 to 255 characters');
  expect(await page.getByLabel('New role').inputValue()).toHaveLength(256);
});

test('the admin routes need a user who has admin:manage', async () => {
  const { page, textOf } = await openAdmin('bob');
  await textOf('#notice').toContain('lacks admin:manage');
  expect(await page.locator('#door').innerText()).toContain('only for this example');
  expect(await page.locator('#panels').isVisible()).toBe(false);

  for (const [method, paths] of Object.entries({
    GET: ['policy', 'services', 'explanation'],
    PUT: ['users', 'roles', 'assignments', 'grants'],
    DELETE: ['assignments', 'grants'],
  })) {
    for (const url of paths.map((path) => `${adminUrl}/api/${path}`)) {
      const init = { method, headers: { origin: adminUrl } };
      expect((await fetch(url, init)).status, url).toBe(401);
      expect((await page.request.fetch(url, init)).status(), url).toBe(403);
    }
  }
  expect((await fetch(`${articlesUrl}/meter?as=bob`)).status).toBe(403);
});

test("another origin's page can change nothing, though the browser is signed in", async () => {
  const { context, page } = await openAdmin();
  const { sql } = await connect(databaseUrl);
  const form = `<form method="post" action="${articlesUrl}/articles/1/withdraw?as=ada"><button>Go</button></form>`;
  const other = createServer((_, response) => response.setHeader('content-type', 'text/html').end(form));
  await once(other.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => other.close().closeAllConnections());
  const origin = `http://127.0.0.1:${other.address().port}`;

  const otherPage = await context.newPage();
  await otherPage.goto(origin);
  await otherPage.getByRole('button').click();
  await expect.poll(() => otherPage.title()).toContain('403');
  expect(await sql('select published from article where id = 1')).toEqual([{ published: true }]);

  const addRole = async (headers) =>
    (await page.request.put(`${adminUrl}/api/roles`, { headers, data: { name: 'guest' } })).status();
  for (const headers of [{ origin }, { origin: 'null' }, {}]) expect(await addRole(headers)).toBe(403);
  expect(await sql("select from rbac.roles where name = 'guest'")).toEqual([]);
  expect(await addRole({ origin: adminUrl })).toBe(204);
});

test('both services refuse a request that names another host, as one after DNS rebinding does', async () => {
  for (const url of [adminUrl, `${articlesUrl}/?as=ada`]) {
    for (const [name, status] of Object.entries({ 'rebound.example': 421, localhost: 200 })) {
      const headers = { host: `${name}:${new URL(url).port}` };
      const [response] = await once(get(url, { headers }), 'response');
      expect(response.resume().statusCode).toBe(status);
    }
  }
});

test('fits a phone, and signing out returns to the sign-in', async () => {
  const { page } = await openAdmin('ada', { viewport: { width: 375, height: 700 } });
  expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBe(375);
  await page.getByRole('button', { name: 'Sign out' }).press('Enter');
  await page.locator('#sign-in input:focus').waitFor();
  expect((await page.request.get(`${adminUrl}/api/policy`)).status()).toBe(401);
});
