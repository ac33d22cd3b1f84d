import { execFileSync } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { chromium } from 'playwright-core';
import { afterAll, beforeAll, expect, onTestFinished } from 'vitest';
import { GROUP_VERSION } from '../../core/kube/names.js';
import { defaultManifest } from '../../dev/manifest.js';
import { plainAccess } from '../../kube/access.js';
import { KubeClient } from '../../kube/client.js';
import { startDev } from './dev.js';
import { Scope } from './processes.js';

export const WIDE = { viewport: { width: 1280, height: 720 } };
export const PHONE = { viewport: { width: 390, height: 844 }, hasTouch: true, isMobile: true };

/** Starts `shardset dev` with the default set, changed by `spec`. */
export async function startCounter(scope, spec, flags = []) {
  const { metadata, spec: defaults } = defaultManifest(true);
  const file = join(scope.dir, `${randomUUID()}.json`);
  const set = { apiVersion: GROUP_VERSION, kind: 'ShardSet', metadata, spec: { ...defaults, ...spec } };
  writeFileSync(file, JSON.stringify(set));
  const { proc, cluster } = await startDev(scope, ['--no-database', '-f', file, ...flags], {
    DATABASE_URL: '',
  });
  const client = new KubeClient(plainAccess(cluster.api.url));
  scope.defer(() => client.close());
  return { ...cluster, proc, client, ref: metadata };
}

/** A scope that ends with the running test. */
export function testScope() {
  const scope = new Scope();
  onTestFinished(() => scope.close());
  return scope;
}

/** Starts Chromium for the file. The function that it returns opens a tab, which ends with the test. */
export function useBrowser() {
  let browser;
  beforeAll(async () => {
    const executablePath =
      process.env.CHROMIUM ?? execFileSync('sh', ['-c', 'command -v chromium'], { encoding: 'utf8' }).trim();
    browser = await chromium.launch({ executablePath, args: ['--disable-quic'] });
  });
  afterAll(() => browser.close());

  return async (url, device = WIDE) => {
    const context = await browser.newContext(device);
    const errors = [];
    context.on('weberror', (error) => errors.push(error.error().message));
    context.on(
      'console',
      (line) => line.text().includes('Content Security Policy') && errors.push(line.text()),
    );
    onTestFinished(() => context.close().then(() => expect(errors).toEqual([])));
    const page = await context.newPage();
    await page.goto(url);
    const button = (name, pod) =>
      (pod ? page.locator('.pod', { hasText: pod }) : page).getByRole('button', { name });
    return {
      page,
      button,
      press: (name, pod) => button(name, pod).click(),
      /** For `expect.poll`. */
      textOf: (selector) => () => page.locator(selector).innerText(),
      countOf: (selector) => () => page.locator(selector).count(),
      /** Each pod's card, with the number of squares in that card's colour. */
      squares: () =>
        page.evaluate(`Object.fromEntries([...document.querySelectorAll('.pod')].map((card) => [
          card.querySelector('h3').textContent,
          [...document.querySelectorAll('#map .cell')].filter((cell) => getComputedStyle(cell).backgroundColor === getComputedStyle(card).borderLeftColor).length,
        ]))`),
    };
  };
}
