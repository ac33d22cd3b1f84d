import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, expect, test } from 'vitest';
import { plainAccess, serviceAccountAccess } from '../../../kube/access.js';
import { KubeClient } from '../../../kube/client.js';
import { Informer } from '../../../kube/informer.js';
import { LEASES } from '../../../kube/resources.js';
import { RunStore } from '../../../kube/run-store.js';
import { createLogger } from '../../../runtime/log.js';
import { serveHttp } from '../../support/fault-proxy.js';
import { Scope } from '../../support/processes.js';

const scope = new Scope();
afterAll(() => scope.close());

const ref = { namespace: 'ns', name: 'l' };
const lease = (resourceVersion, uid = 'u') => ({ metadata: { ...ref, uid, resourceVersion } });
const list = (...items) => JSON.stringify({ metadata: { resourceVersion: '1' }, items });

async function clientOf(handler, accessTo = plainAccess) {
  const client = new KubeClient(await accessTo((await serveHttp(scope, handler)).url));
  scope.defer(() => client.close());
  return client;
}

test.concurrent.for([
  ['a 429', (response) => response.writeHead(429, { 'retry-after': '1' }).end('Too many requests')],
  ['a reset', (response) => response.destroy()],
  [
    'an expired version',
    (response) => response.end('{"type":"ERROR","object":{"code":410,"message":"too old"}}\n'),
  ],
  ['garbage', (response) => response.end('<html>\n')],
  ['a silent stall', (response) => response.flushHeaders()],
])(
  'an informer recovers from %s, and sees a reused name as another object',
  async ([, misbehave], { expect }) => {
    let failed = false;
    const client = await clientOf(({ url }, response) => {
      if (!url.includes('watch=true'))
        return response.end(list(failed ? lease('2', 'second') : lease('5', 'first')));
      if (!failed) misbehave(response);
      failed = true;
    });
    const changes = [];
    const stop = new AbortController();
    scope.defer(() => stop.abort());
    void new Informer({
      client,
      log: createLogger('test', 'silent'),
      resource: LEASES,
      scope: {},
      watchSeconds: 1,
      keep: (object) => object,
      onChange: ({ object, deleted }) => changes.push(`${deleted ? '-' : '+'}${object.metadata.uid}`),
    }).run(stop.signal);
    await expect.poll(() => changes).toEqual(['+first', '-first', '+second']);
  },
);

test('a list that never ends is an error, for an informer and for the ranges of a run', async () => {
  const page = JSON.stringify({ metadata: { resourceVersion: '1', continue: 'more' }, items: [] });
  const client = await clientOf((_request, response) => response.end(page));
  const stop = new AbortController();
  scope.defer(() => stop.abort());
  const informer = new Informer({
    client,
    log: createLogger('test', 'silent'),
    resource: LEASES,
    scope: {},
    onBroken: () => stop.abort(),
  });
  await informer.run(stop.signal);
  expect(informer.lastError).toContain('the list of leases has over 1000 pages');
  await expect(new RunStore(client, 'ns').listRanges('run')).rejects.toThrow('over 1000 pages');
});

test('a 200 that is no object does not pass for a write, nor a bare 404 for a missing object', async () => {
  const client = await clientOf(({ method }, response) =>
    response.writeHead(method === 'GET' ? 404 : 200).end('{}'),
  );
  await expect(client.save(LEASES, lease('1'))).rejects.toThrow('not a Kubernetes object');
  await expect(client.get(LEASES, ref)).rejects.toThrow('answered 404');
});

test('a call that is never answered ends at its deadline', async () => {
  const client = await clientOf(() => undefined);
  await expect(client.get(LEASES, ref, { timeoutMs: 50 })).rejects.toThrow('did not answer within 50 ms');
});

test('a rotated service-account token is picked up', async () => {
  let valid = 'first';
  for (const name of ['token', 'ca.crt', 'namespace']) writeFileSync(join(scope.dir, name), valid);
  const client = await clientOf(
    ({ headers }, response) =>
      response.writeHead(headers.authorization === `Bearer ${valid}` ? 200 : 401).end('ok'),
    (url) => serviceAccountAccess(url, scope.dir),
  );
  await client.checkReady();
  writeFileSync(join(scope.dir, 'token'), (valid = 'second'));
  await expect(client.checkReady()).rejects.toThrow('answered 401');
  await expect(client.checkReady()).resolves.toBeUndefined();
});
