import { beforeAll, expect, test } from 'vitest';
import { reservePort } from '../../dev/ports.js';
import { startEmbedded } from '../support/embedded.js';
import { call, metric } from '../support/http.js';
import { rawRequest, ScriptedApp } from '../support/scripted-app.js';
import { useControlPlane } from '../support/test-set.js';

const context = useControlPlane(startEmbedded);
const service = new ScriptedApp();
let set, owner, guard;

beforeAll(async () => {
  set = await context.sharedSet();
  [owner, guard] = await Promise.all([
    set.addPod('owner'),
    set.addProxy('guard', { handler: service.handlerFor('service'), flags: ['--call-timeout-seconds=3'] }),
    set.startOperator(),
    set.create({ shards: 1 }),
  ]);
  await set.converged();
});

const via = (pod) => `/v1/guarded/${new URL(pod.peerUrl).host}`;
const guarding = (machine, token, more) => ({
  headers: { 'shardset-machine': encodeURIComponent(machine), 'shardset-token': token, ...more },
});
const change = (path, machine, token, more) =>
  call(owner.url + via(guard) + path, 'body', guarding(machine, token, more));
const queued = () => metric(guard.peerUrl, 'shardset_sidecar_queued_calls');

test('the service gets an admitted call, and never a stale one', async () => {
  const [older, newer] = [await owner.token(0), await owner.token(0)];
  expect((await change('/set', 'vm/ü', newer)).body).toMatchObject({
    length: 4,
    headers: { 'shardset-machine': 'vm%2F%C3%BC', 'shardset-admitted-token': newer },
  });
  for (const token of [older, newer])
    expect(await change('/set', 'vm/ü', token)).toMatchObject({
      status: 412,
      body: { class: 'stale_owner' },
    });
  expect((await call(`${guard.url}/v1/guarded/local/set`, '', guarding('vm/ü', newer))).status).toBe(412);
  expect(service.callsTo('/set')).toHaveLength(1);
});

test('a repeat under an Idempotency-Key gets the first answer, though its token is spent', async () => {
  const token = await owner.token(0);
  const send = () => change('/once', 'repeated', token, { 'idempotency-key': 'k' });
  expect((await send()).status).toBe(200);
  expect((await send()).status).toBe(200);
  expect(service.callsTo('/once').length).toBe(1);
});

test('the gate stays shut until the service answers, even after the caller has left and the shard has moved', async () => {
  const { outgoing } = rawRequest(owner.url, `${via(guard)}/hold/old`, guarding('vm', await owner.token(0)));
  outgoing.end();
  const old = await service.arrival('/hold/old');
  outgoing.destroy();
  await call(`${owner.url}/v1/drain`, '');
  await call(`${owner.url}/v1/drain`, undefined, { method: 'DELETE' });
  await set.converged();

  const newer = change('/new', 'vm', await owner.token(0));
  await expect.poll(queued).toBe(1);
  const checked = guard.check(await owner.token(0), 'vm');
  await expect.poll(queued).toBe(2);
  expect((await change('/other', 'another vm', await owner.token(0))).status).toBe(200);
  expect(old.closed).toBe(false);
  expect(service.callsTo('/new').length).toBe(0);
  old.response.end();
  expect((await newer).status).toBe(200);
  expect((await checked).status).toBe(200);
});

test('the call timeout frees the caller, but not the gate', async () => {
  expect((await change('/hold/slow', 'slow', await owner.token(0))).body.code).toBe('outcome_unknown');
  const next = change('/after', 'slow', await owner.token(0));
  await expect.poll(queued).toBe(1);
  service.callsTo('/hold/slow')[0].response.end();
  expect((await next).status).toBe(200);
});

test('a service or a guard that is down gives a retryable error, not a stale one', async () => {
  guard.server.close();
  const send = async (path) =>
    (await call(owner.url + path, '', guarding('down', await owner.token(0)))).body;
  await expect
    .poll(() => send(via(guard)))
    .toMatchObject({ code: 'unavailable', class: 'retryable', detail: expect.stringContaining('new one') });
  expect((await send(`/v1/guarded/127.0.0.1:${await reservePort()}`)).code).toBe('unavailable');
});
