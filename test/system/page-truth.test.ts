// The live page says when it does not know, or no longer does.
import { expect, test } from 'vitest';
import { EVENTS, SHARD_SETS } from '../../kube/resources.js';
import { call, until } from '../support/http.js';
import { startCounter, testScope, useBrowser } from '../support/live-page.js';
import { SHARDSET } from '../support/processes.js';

const open = useBrowser();

test('a hung operator, a hung API server and a stopped cluster each take the green badge away', async () => {
  const cluster = await startCounter(testScope(), {}, ['--pods=2']);
  const { page, press, textOf, countOf } = await open(cluster.ui.url);
  const during = async (pid, check) => {
    await expect.poll(countOf('#ready.good')).toBe(1);
    process.kill(pid, 'SIGSTOP');
    await check().finally(() => process.kill(pid, 'SIGCONT'));
  };

  await during(cluster.operator.pid, async () => {
    await press('Kill', 'counter-1');
    await expect.poll(textOf('#ready')).toBe('OperatorSilent');
    expect(await textOf('#faults')()).toContain('No operator has been heard from since');
    expect(await page.locator('.pod', { hasText: 'counter-1' }).innerText()).toContain('Silent');
    expect(await countOf('.cell.silent')()).toBe(128);
    expect(await page.title()).toContain('OperatorSilent');
  });
  await during(cluster.api.pid, async () => {
    await expect.poll(textOf('#faults')).toContain('the API server did not answer');
    expect(await countOf('.good')()).toBe(0);
  });
  await during(cluster.proc.child.pid, () => expect.poll(textOf('#ready')).toBe('Out of date'));

  await expect.poll(countOf('#ready.good')).toBe(1);
  await cluster.proc.end('SIGTERM');
  await expect.poll(textOf('#faults')).toContain('has stopped');
  expect(await textOf('#ready')()).toBe('Out of date');
  expect(await countOf('.good')()).toBe(0);
  expect(await page.getByRole('button').allInnerTexts()).toEqual(['Find']);
});

test("shardset ui has no actions, shows the cluster's text as text, and drops the map of a deleted set", async () => {
  const scope = testScope();
  const { kubeconfig, client, ref } = await startCounter(scope, {}, ['--pods=1']);
  const ui = scope.spawn([...SHARDSET, 'ui', '--port=0'], { KUBECONFIG: kubeconfig });
  await until('the page', () => ui.stdout.endsWith('\n'));
  const [url] = /http\S+/.exec(ui.stdout);
  const { page, textOf, countOf } = await open(url);
  const post = (name, message, uid) =>
    client.save(EVENTS, {
      metadata: { namespace: 'default', name },
      involvedObject: { kind: 'ShardSet', name: 'counter', uid },
      message,
    });
  const markup = '<img src=x onerror="throw 1">';
  await post('earlier', 'of an earlier set', 'another-uid');
  await post('markup', markup);
  await expect.poll(textOf('#events')).toContain(markup);
  expect(await textOf('#events')()).not.toContain('of an earlier set');
  expect(await countOf('.cell')()).toBe(256);
  expect(await countOf('img')()).toBe(0);
  expect(await page.getByRole('button').allInnerTexts()).toEqual(['Find']);
  expect((await call(`${url}/actions`, { action: 'add' })).status).toBe(404);

  await client.delete(SHARD_SETS, { metadata: ref });
  await expect.poll(textOf('#faults')).toContain('does not exist');
  expect(await countOf('.cell, .pod, .good')()).toBe(0);
  expect(await ui.end('SIGTERM')).toBe(0);
});

test('a move that long work postpones is marked on the map, and explained', async () => {
  const cluster = await startCounter(testScope(), { shards: 2 }, ['--pods=1']);
  const [{ url, appLog }] = cluster.pods;
  for (const key of 'abcdefgh')
    expect((await call(`${url}/v1/holds`, { key, lifetimeSeconds: 300 })).status).toBeLessThan(300);
  const { page, press, textOf } = await open(cluster.ui.url);
  await press('Add a pod');
  await expect.poll(textOf('#counts')).toContain('0 moving · 1 postponed');
  expect(await textOf('#notes')()).toMatch(/counter-0 will give up shard [01] when/);
  expect(await page.locator('.pod').first().innerText()).toContain(appLog);
  await page.getByRole('option', { name: 'move postponed' }).click();
  await expect.poll(textOf('#why .bad')).toMatch(/Blocked by\s.*postponed/);
});
