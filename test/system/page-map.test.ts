// Finding a key, a shard or a hot spot on the live page.
import { expect, test } from 'vitest';
import { call } from '../support/http.js';
import { PHONE, startCounter, testScope, useBrowser } from '../support/live-page.js';
import { run, SHARDSET } from '../support/processes.js';

const open = useBrowser();
const PATIENT = { failover: { leaseSeconds: 15 } };
const shardOf = async ({ pods }, key) =>
  (await call(`${pods[0].url}/v1/locate?key=${encodeURIComponent(key)}`)).body.shard;
const words = (text) => text.split(/:?\s+/).filter(Boolean);

test('a key is found and stays out of every URL, and a shard that is selected shows what why prints', async () => {
  const cluster = await startCounter(testScope(), PATIENT, ['--pods=2']);
  const { page, textOf } = await open(cluster.ui.url);
  const urls = [];
  page.on('request', (request) => urls.push(request.url()));
  const historyLength = await page.evaluate('history.length');
  const search = async (key) => {
    await page.getByLabel('Find a key').fill(key);
    await page.keyboard.press('Enter');
  };

  const key = ' <i>secret</i> zoë?#&';
  await search(key);
  const shard = await shardOf(cluster, key);
  await expect.poll(textOf('#selected h2')).toBe(`Shard ${shard}`);
  expect(await page.getByRole('option', { selected: true }).getAttribute('title')).toContain(
    `Shard ${shard}:`,
  );
  const why = async () =>
    (await run([...SHARDSET, 'why', `${shard}`, `--kubeconfig=${cluster.kubeconfig}`])).stdout;
  await expect
    .poll(async () => words(`Shard ${shard} ${await textOf('#why')()}`).join() === words(await why()).join())
    .toBe(true);
  await search('secret'.repeat(1000));
  await expect.poll(textOf('#found')).toMatch(/key.*bytes/);
  expect(await page.locator('#selected').isVisible()).toBe(false);
  expect([...urls, page.url(), cluster.proc.stdout, cluster.proc.stderr].join()).not.toContain('secret');
  expect(await page.evaluate('[history.length, localStorage.length, sessionStorage.length]')).toEqual([
    historyLength,
    0,
    0,
  ]);

  await page.getByRole('option', { name: 'Shard 70:' }).click();
  await expect.poll(textOf('#selected h2')).toBe('Shard 70');
  for (const [pressed, reached] of Object.entries({ ArrowRight: 71, ArrowDown: 103, End: 255, Home: 0 })) {
    await page.keyboard.press(pressed);
    await expect.poll(textOf('#selected h2')).toBe(`Shard ${reached}`);
  }
  await page.keyboard.press('Escape');
  expect(await page.locator('#selected').isVisible()).toBe(false);
  expect(await page.evaluate('document.activeElement.id')).toBe('map');
});

test.each([4096, 65_536])(
  'on a phone, any of %i shards is two touches away, and every pod shows',
  async (shards) => {
    const spec = { ...PATIENT, shards, handoff: {}, placement: { strategy: 'RoundRobin' } };
    const cluster = await startCounter(testScope(), spec, ['--pods=2']);
    const { page, squares, textOf } = await open(cluster.ui.url, PHONE);
    await expect.poll(squares).toEqual({ 'counter-0': 128, 'counter-1': 128 });
    for (const grid of ['#map', '#block-map']) {
      const cell = page.locator(`${grid} .cell`).last();
      expect((await cell.boundingBox()).width).toBeGreaterThanOrEqual(24);
      await cell.tap();
      await page.locator('#block').waitFor();
    }
    await expect.poll(textOf('#selected h2')).toBe(`Shard ${shards - 1}`);
    const { y, height } = await page.locator('#selected').boundingBox();
    expect(y + height).toBeLessThanOrEqual(PHONE.viewport.height + 1);
    expect(await page.evaluate('document.documentElement.scrollWidth')).toBe(PHONE.viewport.width);
  },
);

test('the hot key is listed as text, and its shard is the hottest square', async () => {
  const cluster = await startCounter(testScope(), { top: { nameKeys: true } }, ['--pods=2']);
  const { page, textOf, countOf } = await open(cluster.ui.url);
  const hot = '<img src=x>\u202e';
  const count = (key) => call(`${cluster.pods[0].url}/v1/route/${encodeURIComponent(key)}/`);
  await expect
    .poll(async () => {
      await Promise.all([...Array(9).fill(hot), 'mild', 'mild'].map(count));
      return page.locator('#hot-keys .name').allInnerTexts();
    })
    .toEqual(['"<img src=x>\\u202e"', '"mild"']);
  expect(await countOf('img')()).toBe(0);

  const shard = await shardOf(cluster, hot);
  await page.getByRole('radio', { name: 'load' }).check();
  expect(await page.locator('#map [style*="100%"]').getAttribute('title')).toMatch(`Shard ${shard}:`);
  await page.locator('#hot-keys button').first().click();
  await expect.poll(textOf('#selected')).toMatch(new RegExp(`^Shard ${shard}\\s[^]*Load`));
});

/** This is the README's picture. */
test('during a handoff, a striped square says what it waits for', async () => {
  const cluster = await startCounter(testScope(), { ...PATIENT, top: { nameKeys: true } });
  const { page, press, textOf, countOf } = await open(cluster.ui.url, {
    viewport: { width: 1400, height: 820 },
  });
  const calls = Object.entries({ alice: 8, bob: 3, carol: 1 }).flatMap(([key, times]) =>
    Array(times).fill(key),
  );
  await expect
    .poll(async () => {
      await Promise.all(calls.map((key) => call(`${cluster.pods[0].appUrl}/counters/${key}`, {})));
      return page.locator('#hot-keys .name').allInnerTexts();
    })
    .toEqual(['"alice"', '"bob"', '"carol"']);

  // A frozen app does not let go, so its handoff stays on the screen.
  process.kill(cluster.pods[0].appPid, 'SIGSTOP');
  await press('Add a pod');
  await expect.poll(countOf('.cell.warm')).toBe(42);
  await page.locator('.cell.releasing').first().click();
  await expect.poll(textOf('#why .bad')).toContain('counter-0 has not let go yet. It has waited');
  await expect.poll(textOf('#events')).toContain('gave up');
  if (process.env.SCREENSHOT) await page.screenshot({ path: process.env.SCREENSHOT, animations: 'disabled' });
  process.kill(cluster.pods[0].appPid, 'SIGCONT');
  await expect.poll(textOf('#why')).toMatch(/Owner\s+counter-3 [^]*Blocked by\s+nothing/);
});
