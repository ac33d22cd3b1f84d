// The live page's buttons, under `shardset dev`.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { call } from '../support/http.js';
import { startCounter, testScope, useBrowser } from '../support/live-page.js';

const open = useBrowser();
/** Under the default set's short lease, a frozen app or pod loses its shards before the page can be read. */
const PATIENT = { failover: { leaseSeconds: 15 } };
const act = ({ ui }, body) => call(`${ui.url}/actions`, body);

test('the map is coloured by pod, the buttons add, freeze, kill and roll pods, and past events stay as they were', async () => {
  const cluster = await startCounter(testScope(), PATIENT);
  const { page, squares, press, textOf, countOf } = await open(cluster.ui.url);
  await expect.poll(squares).toEqual({ 'counter-0': 86, 'counter-1': 85, 'counter-2': 85 });
  await expect.poll(textOf('header')).toMatch(/ShardSet default\/counter\s+Ready\s+256 of 256 assigned/);

  // A frozen app does not let go, so its handoff stays on the screen.
  process.kill(cluster.pods[0].appPid, 'SIGSTOP');
  await press('Add a pod');
  await expect.poll(countOf('.cell.releasing')).toBe(22);
  await expect.poll(async () => (await squares())['counter-3']).toBe(42);
  await expect.poll(textOf('#events')).toContain('it held more than its share');
  process.kill(cluster.pods[0].appPid, 'SIGCONT');
  await expect.poll(async () => Object.values(await squares())).toEqual([64, 64, 64, 64]);
  const early = await page.locator('#events li', { hasText: 'gave up' }).allInnerTexts();

  await press('Freeze', 'counter-1');
  await expect.poll(countOf('.cell.silent')).toBe(64);
  await expect.poll(textOf('#faults')).toContain('No Lease renewal from counter-1');
  await press('Thaw', 'counter-1');
  await expect.poll(textOf('#ready')).toBe('Ready');

  await press('Kill', 'counter-3');
  await expect.poll(textOf('#events')).toMatch(/counter-3 lost \d+ shards: its containers have ended/);
  await expect.poll(textOf('#notes')).toMatch(/started cold, because[^]*What is in a database is kept/);
  expect(await textOf('#shards')()).not.toContain('lost');
  await expect.poll(async () => (await squares())['counter-4']).toBe(64);
  expect(await textOf('#events')()).not.toContain('counter-3 gave up');
  expect(await page.locator('#events li').allInnerTexts()).toEqual(expect.arrayContaining(early));

  await press('Roll all pods');
  await expect.poll(squares).toEqual({ 'counter-5': 64, 'counter-6': 64, 'counter-7': 64, 'counter-8': 64 });
  await expect.poll(countOf('.cell.warm')).toBe(256);
  expect(await textOf('#notes')()).toBe("Each of 256 shards started warm, with its last owner's state.");
});

test('a double click acts once, also in the eighth tab, and the focus stays where it was', async () => {
  const cluster = await startCounter(testScope(), PATIENT, ['--pods=2']);
  const { page, button, squares, textOf } = await open(cluster.ui.url);
  const names = async () => Object.keys(await squares());
  const focus = () =>
    page.evaluate(
      `[document.activeElement.closest('.pod')?.querySelector('h3').textContent, document.activeElement.textContent]`,
    );
  let last;
  for (let tabs = 1; tabs < 8; tabs++) await (last = await page.context().newPage()).goto(cluster.ui.url);

  await button('Kill', 'counter-1').focus();
  await last.getByRole('button', { name: 'Add a pod' }).dblclick({ delay: 60 });
  await expect.poll(async () => Object.values(await squares()).sort()).toEqual([85, 85, 86]);
  expect(await focus()).toEqual(['counter-1', 'Kill']);

  await button('Freeze', 'counter-2').dblclick({ delay: 60 });
  await expect.poll(focus).toEqual(['counter-2', 'Thaw']);
  expect((await act(cluster, { action: 'freeze', pod: 'counter-2', frozen: true })).status).toBe(200);
  expect((await call(`${cluster.ui.url}/view`, {})).body.dev.pods[2].frozen).toBe(true);
  await page.keyboard.press('Enter');
  await expect.poll(focus).toEqual(['counter-2', 'Freeze']);

  await button('Delete', 'counter-2').press('Enter');
  await expect.poll(names).toEqual(['counter-0', 'counter-1']);
  expect(await focus()).toEqual([undefined, 'Pods']);

  // The rollout cannot end while this app does not let go.
  process.kill(cluster.pods[0].appPid, 'SIGSTOP');
  await button('Roll all pods').dblclick({ delay: 60 });
  await expect.poll(textOf('#roll')).toBe('Rolling…');
  expect(await act(cluster, { action: 'roll', unlessRolling: true })).toMatchObject({ status: 409 });
  process.kill(cluster.pods[0].appPid, 'SIGCONT');
  await expect.poll(textOf('#roll')).toBe('Roll all pods');
  await expect.poll(names).toEqual(['counter-3', 'counter-4']);
});

test('a failed action is told until it is dismissed, and leaves the map live', async () => {
  const scope = testScope();
  const broken = join(scope.dir, 'broken');
  const app = `if (require('fs').existsSync(process.argv[1])) throw new Error('a <b>bad</b> edit');
    require('http').createServer().listen(process.env.PORT, '127.0.0.1');`;
  const cluster = await startCounter(scope, { handoff: {} }, ['--pods=1', '--', 'node', '-e', app, broken]);
  const { page, press, textOf, countOf } = await open(cluster.ui.url);
  writeFileSync(broken, '');
  await press('Roll all pods');
  await expect.poll(textOf('#action-fault')).toMatch(/the rollout stopped[^]*a <b>bad<\/b> edit/);
  await expect.poll(textOf('#ready')).toBe('Ready');
  expect(await countOf('.stale')()).toBe(0);
  await press('Dismiss');
  await page.waitForResponse('**/view');
  expect(await page.locator('#action-fault').isVisible()).toBe(false);
});

test('another site can neither read the page nor press its buttons', async () => {
  const { ui } = await startCounter(testScope(), {}, ['--pods=1']);
  const requests = { actions: { action: 'add' }, view: {}, locate: { key: 'a' }, state: undefined };
  for (const headers of [{ origin: 'http://other.example' }, { host: 'other.example' }])
    for (const [path, body] of Object.entries(requests))
      expect((await call(`${ui.url}/${path}`, body, { headers })).status).toBe(403);
});
