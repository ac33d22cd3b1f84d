import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { examine } from '../../../cli/doctor/run.js';
import { serveHttp } from '../../support/fault-proxy.js';
import { Scope } from '../../support/processes.js';

const metadata = (name) => ({ namespace: 'shop', name, uid: name, resourceVersion: '1' });
const page = (items = [], next) => [200, { metadata: { resourceVersion: '1', continue: next }, items }];

/** An empty namespace under a leading operator. `answers` replaces what the server says, by the path's last part. */
async function examined(answers) {
  const scope = new Scope();
  onTestFinished(() => scope.close());
  const usual = {
    version: () => [200, { gitVersion: 'v1.37.2' }],
    shop: () => [200, { metadata: metadata('shop') }],
    leases: () => page([{ metadata: metadata('shardset-operator') }]),
    'shardset-operator': () => lease(new Date()),
  };
  const { port } = await serveHttp(scope, (request, response) => {
    const [status, body] = (
      { ...usual, ...answers }[request.url.split('?')[0].split('/').at(-1)] ?? (() => page())
    )();
    response.writeHead(status, { 'retry-after': '0.01' }).end(JSON.stringify(body));
  });
  const config = {
    clusters: [
      { name: 'c', cluster: { server: `http://127.0.0.1:${port}`, 'insecure-skip-tls-verify': true } },
    ],
    users: [{ name: 'u', user: {} }],
    contexts: [{ name: 'x', context: { cluster: 'c', user: 'u' } }],
    'current-context': 'x',
  };
  const kubeconfig = join(scope.dir, 'kubeconfig');
  writeFileSync(kubeconfig, JSON.stringify(config));
  const { exitCode, report } = await examine({ namespace: 'shop', kubeconfig });
  return {
    exitCode,
    found: report.findings.map(({ code }) => code),
    unchecked: report.unchecked
      .filter(({ what }) => !what.startsWith("the operator's"))
      .map(({ why }) => why),
  };
}

function lease(renewed) {
  const spec = { holderIdentity: 'a', leaseDurationSeconds: 2, renewTime: renewed.toISOString() };
  return [200, { metadata: metadata('shardset-operator'), spec }];
}

test.each([
  ['a refusal', () => [403, {}], 0, '403'],
  ['an error', () => [500, {}], 2, '500'],
  ['an answer that is no list', () => [200, 'text'], 2, 'not a Kubernetes object'],
  ['a server that stays busy', () => [429, {}], 2, '429'],
  ['a list with no end', () => page([], 'more'), 2, 'over 1000 pages'],
  ['too many objects', () => page(Array(7000).fill({ metadata: metadata('a') }), 'more'), 2, 'over 20000'],
])('%s costs the doctor one check, and it says so', async (_title, limitranges, exitCode, why) => {
  expect(await examined({ limitranges })).toEqual({
    exitCode,
    found: [],
    unchecked: [expect.stringContaining(why)],
  });
});

test('it asks a busy server again', async () => {
  let calls = 0;
  expect(await examined({ pods: () => (++calls < 3 ? [429, {}] : page()) })).toEqual({
    exitCode: 0,
    found: [],
    unchecked: [],
  });
});

test('a leader whose clock is far from ours is told from a dead one', async () => {
  let renewals = 0;
  expect(await examined({ 'shardset-operator': () => lease(new Date(++renewals)) })).toMatchObject({
    exitCode: 0,
  });
  expect(await examined({ 'shardset-operator': () => lease(new Date(0)) })).toMatchObject({
    exitCode: 1,
    found: ['OperatorNotLeading'],
  });
});
