import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { expect, onTestFinished, test } from 'vitest';
import { ShardSetClient } from '../../client/index.js';
import { reservePort } from '../../dev/ports.js';
import { serveHttp } from '../support/fault-proxy.js';
import { metric } from '../support/http.js';
import { useManySets } from '../support/many-sets.js';
import { run, Scope } from '../support/processes.js';
import { ScriptedApp } from '../support/scripted-app.js';

const context = useManySets();
const aborted = (signal) =>
  new Promise((resolve) => (signal.aborted ? resolve() : signal.addEventListener('abort', resolve)));

function clientOf(url, onError) {
  const client = new ShardSetClient({ url, onError });
  onTestFinished(() => client.close());
  return client;
}

async function onePod(spec) {
  const [set, app] = [await context.newSet(), new ScriptedApp()];
  const [pod] = await Promise.all([
    set.addPod('a', { handler: app.handlerFor('a') }),
    set.create({ shards: 1, failover: { leaseSeconds: 300 }, ...spec }),
  ]);
  await set.converged();
  const errors = [];
  return { set, app, pod, errors, client: clientOf(pod.url, (error) => errors.push(error)) };
}

test('locate, send, broadcast, token and check', async () => {
  const { app, client } = await onePod();
  expect(await client.locate('a b&c')).toMatchObject({ shard: 0, local: true });
  const echoed = (await client.send('..', '/path?q', { method: 'PUT', json: { a: 1 } })).json();
  expect(echoed).toMatchObject({
    method: 'PUT',
    url: '/path?q',
    length: 7,
    headers: { 'shardset-key': '..', 'content-type': 'application/json' },
  });
  expect(await client.broadcast('/')).toMatchObject([{ pod: 'a', status: 200 }]);

  const { token } = await client.token({ key: 'k' });
  await client.check(token, 'm');
  const stale = { name: 'ShardSetError', code: 'stale_token', class: 'stale_owner', status: 412 };
  await expect(client.check(token, 'm')).rejects.toMatchObject(stale);
  await expect(client.guarded('local', '/', { guard: { token, machine: 'm' } })).rejects.toMatchObject(stale);
  await expect(client.send('\ud800', '/')).rejects.toMatchObject({ code: 'bad_request' });

  const failing = client.send('k', '/hold');
  (await app.arrival('/hold')).response
    .writeHead(503, { 'content-type': 'application/problem+json' })
    .end('{}');
  expect(await failing).toMatchObject({ status: 503, ok: false });
});

test('a sidecar that is down is retryable, and one that breaks off is not', async () => {
  const scope = new Scope();
  onTestFinished(() => scope.close());
  const { url } = await serveHttp(scope, (_request, response) => response.destroy());
  await expect(clientOf(`http://127.0.0.1:${await reservePort()}`).send('k', '/')).rejects.toMatchObject({
    class: 'retryable',
  });
  await expect(clientOf(url).send('k', '/')).rejects.toMatchObject({ code: 'outcome_unknown' });
});

test('a release fires the signal, and waits for every handler, which can still get tokens', async () => {
  const { pod, client, errors } = await onePod({ handoff: { timeoutSeconds: 300 } });
  const story = [];
  let finish;
  client.onShard(() => void story.push('quick'));
  client.onShard(async (shard, signal, grant) => {
    story.push('started');
    await aborted(signal);
    story.push(signal.reason.why, grant.held(), (await client.token({ shard })).epoch === grant.epoch);
    await new Promise((resolve) => (finish = resolve));
  });
  await expect.poll(() => story).toEqual(['quick', 'started']);
  const drained = client.drain();
  await expect.poll(() => story).toEqual(['quick', 'started', 'released', true, true]);
  expect(await pod.token(0)).toBeDefined();
  finish();
  await drained;
  expect(await pod.token(0)).toBeUndefined();
  expect(errors).toEqual([]);
});

test('the signal fires on its own clock when the sidecar freezes, and on loss when it dies', async () => {
  const { pod, client } = await onePod();
  const story = [];
  client.onShard(async (_shard, signal, grant) => {
    story.push('started');
    await aborted(signal);
    story.push(`${signal.reason.why} ${grant.lost.aborted} ${grant.held()}`);
  });
  await expect.poll(() => story).toHaveLength(1);
  pod.sidecar.signal('SIGSTOP');
  await expect.poll(() => story).toEqual(['started', 'expired true false']);
  pod.sidecar.signal('SIGCONT');
  await expect.poll(() => story).toHaveLength(3);
  await pod.sidecar.end();
  await expect.poll(() => story.at(-1)).toBe('lost true false');
});

test('an app that was paused knows at once that it holds nothing, and a handler that throws runs again', async () => {
  const { client, errors } = await onePod();
  const grants = [];
  client.onShard((_shard, _signal, grant) => {
    if (grants.push(grant) < 3) throw new Error(`attempt ${grants.length}`);
  });
  await expect.poll(() => grants).toHaveLength(3);
  expect(errors.map(({ message }) => message)).toEqual(['attempt 1', 'attempt 2']);
  expect(grants[2].held()).toBe(true);
  // The pause itself: no timer and no event can run before the next line.
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 2100);
  expect(grants[2].held()).toBe(false);
  await expect.poll(() => grants[3]?.held()).toBe(true);
});

test('shardset/client loads no other package', async () => {
  const script = "console.log(Object.keys(await import('shardset/client')).join())";
  const { stdout, stderr } = await run([process.execPath, '--input-type=module', '-e', script], {
    env: { NODE_DEBUG: 'esm' },
  });
  expect(stdout).toBe(
    'DurableShards,Entities,EntityError,PermanentFailure,RangeEnded,RunWorker,ShardEnded,ShardSetClient,ShardSetError\n',
  );
  expect(stderr).toContain('dist/client/client.js');
  expect(stderr).not.toMatch(/file:\S*node_modules/);
});

test('thousands of shards are each acknowledged, over a few connections', async () => {
  const { pod, client } = await onePod({ shards: 3000, handoff: { timeoutSeconds: 300 } });
  let started = 0;
  client.onShard(() => void started++);
  await expect.poll(() => started).toBe(3000);
  let connections = 0;
  const count = () => connections++;
  subscribe('net.client.socket', count);
  onTestFinished(() => void unsubscribe('net.client.socket', count));
  await client.drain();
  expect(connections > 0 && connections < 50).toBe(true);
  expect(await metric(pod.peerUrl, 'shardset_sidecar_shard_events_total{reason="released"}')).toBe(3000);
});
