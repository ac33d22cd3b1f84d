import { describe, expect, test } from 'vitest';
import { shardOf } from '../../core/keys/hash.js';
import { formatHandle, parseHandle } from '../../core/sessions/handle.js';
import { startFaultProxy } from '../support/fault-proxy.js';
import { call } from '../support/http.js';
import { drain, useManySets } from '../support/many-sets.js';
import { ScriptedApp } from '../support/scripted-app.js';

const context = useManySets();
const ANSWER_HEADERS = {
  '/end': { 'shardset-session-end': 'true' },
  '/forget': { 'shardset-refused': 'true' },
};

/** Pods whose app opens the session ID at /open/ID, and a proxy-only sender. `key` starts on a. */
async function sharingSet(spec, names = ['a', 'b']) {
  const [set, app] = [await context.newSet(), new ScriptedApp()];
  const api = await startFaultProxy(set.scope, context.plane.url);
  const handlerFor = (name) => (request, response) => {
    const id = /^\/open\/(.*)/.exec(request.url)?.[1];
    for (const header of Object.entries(
      id === undefined ? (ANSWER_HEADERS[request.url] ?? {}) : { 'shardset-session': id },
    ))
      response.setHeader(...header);
    return app.handlerFor(name)(request, response);
  };
  const [sender, a, ...others] = await Promise.all([
    set.addProxy('sender', { flags: [`--api-server=${api.url}`] }),
    ...names.map((name) => set.addPod(name, { handler: handlerFor(name) })),
  ]);
  await set.create({ shards: names.length, handoff: { timeoutSeconds: 300 }, ...spec });
  await set.converged();
  const key = await set.keyOn(a);
  const route = (path, headers, via = sender) => call(`${via.url}/v1/route/${key}${path}`, '', { headers });
  const open = async (id, via) => ({
    'shardset-session': (await route(`/open/${id}`, {}, via)).headers['shardset-session'],
  });
  const told = () =>
    app
      .callsTo('/shardset/session-end')
      .map(
        ({ pod, request: { headers } }) =>
          `${pod} ${headers['shardset-session']} ${headers['shardset-session-end']}`,
      );
  return {
    set,
    app,
    api,
    a,
    b: others[0],
    sender,
    key,
    shard: shardOf(key, names.length, 'murmur2'),
    route,
    open,
    told,
  };
}

const LOST = { status: 410, body: { code: 'session_lost', class: 'permanent' } };

describe('a session', () => {
  test('reaches its process from any sender, until the app ends it, and its handle cannot be forged', async () => {
    const { set, app, a, b, sender, route, open, told } = await sharingSet({ sessions: {} });
    const session = await open('tx-17');
    const handle = session['shardset-session'];
    expect(handle).not.toContain('tx-17');
    for (const via of [sender, a, b])
      expect((await route('/step', session, via)).body).toMatchObject({
        pod: 'a',
        headers: { 'shardset-session': 'tx-17' },
      });
    expect((await route('/open/tx-17', session)).headers['shardset-session']).toBe(handle);

    const parts = parseHandle(handle);
    const other = (await set.status()).members.find(({ pod }) => pod === 'b').id;
    const changes = [{ secret: 'A'.repeat(22) }, { memberId: other }, { memberId: 'x.y', epoch: 9e15 }];
    for (const forged of ['tx-17', '', ...changes.map((change) => formatHandle({ ...parts, ...change }))])
      expect(await route('/forged', { 'shardset-session': forged })).toMatchObject(LOST);
    expect(
      await call(`${sender.url}/v1/route/${await set.keyOn(a, 'other')}/forged`, '', { headers: session }),
    ).toMatchObject(LOST);
    expect(app.callsTo('/forged')).toEqual([]);
    const spoof = await route('/spoof', { ...session, 'shardset-session-end': 'idle' });
    expect(spoof.body.headers).not.toHaveProperty('shardset-session-end');

    const last = { ...session, 'idempotency-key': 'commit' };
    const ended = await route('/end', last);
    expect(ended.headers['shardset-session-end']).toBe('true');
    expect((await route('/end', last)).body).toEqual(ended.body);
    expect(await route('/step', session)).toMatchObject(LOST);
    expect(told()).toEqual([]);
  });

  test.each([false, true])('holds a handoff up, and is served meanwhile (ordered: %s)', async (ordered) => {
    const { set, a, route, open } = await sharingSet({ sessions: {}, routing: { ordered } });
    const session = await open('s');
    const drained = drain(a);
    await expect.poll(async () => (await set.status()).counts.moving).toBe(1);
    expect((await route('/new')).body.pod).toBe('a');
    expect((await route('/step', session)).body.pod).toBe('a');
    expect((await set.status()).counts.moving).toBe(1);
    expect((await route('/end', session)).status).toBe(200);
    expect((await drained).body).toEqual({ drained: true });
    expect((await route('/new')).body.pod).toBe('b');
  });

  test('ends when idle and when too old, and the app is told each time', async () => {
    const { set, app, route, open, told } = await sharingSet({ sessions: { idleSeconds: 300 } });
    const [busy, idle] = [await open('busy'), await open('idle')];
    const held = route('/hold', busy);
    await app.arrival('/hold');
    await set.edit({ sessions: { idleSeconds: 1 } });
    await expect.poll(told).toEqual(['a idle idle']);
    expect(await route('/step', idle)).toMatchObject(LOST);

    await set.edit({ sessions: { idleSeconds: 300, lifetimeSeconds: 1 } });
    await expect.poll(told).toEqual(['a idle idle', 'a busy lifetime']);
    (await app.arrival('/hold')).response.writeHead(200, { 'shardset-session': 'busy' }).end();
    expect((await held).status).toBe(200);
    expect(await route('/step', busy)).toMatchObject(LOST);
  });

  test("ends at the handoff's deadline, and the app is told at its own path", async () => {
    const { app, a, key, route, open } = await sharingSet({
      sessions: { idleSeconds: 300, endPath: '/gone' },
      handoff: { timeoutSeconds: 1 },
    });
    const stubborn = await open('stubborn');
    await drain(a);
    expect((await app.arrival('/gone')).request.headers).toMatchObject({
      'shardset-key': key,
      'shardset-session': 'stubborn',
      'shardset-session-end': 'shard_lost',
    });
    expect(await route('/step', stubborn)).toMatchObject(LOST);
  });

  test('is lost with its app or its sidecar, and then holds nothing up', async () => {
    const { set, a, b, route, open } = await sharingSet({ sessions: {} });
    expect(await route('/forget', await open('forgotten'))).toMatchObject(LOST);

    const first = await open('first');
    await a.sidecar.end();
    await a.startSidecar();
    expect(await route('/step', first)).toMatchObject(LOST);
    await set.converged();

    const second = await open('second');
    const [host, other] = (await route('/step', second)).body.pod === 'a' ? [a, b] : [b, a];
    host.server.close();
    await set.converged([other]);
    expect(await route('/step', second)).toMatchObject(LOST);
  });

  test('is found by a sender whose watch has not shown its pod yet', async () => {
    const { set, api, a, sender, route, open } = await sharingSet({ sessions: {} }, ['a']);
    expect((await route('/')).body.pod).toBe('a');
    api.mutes = (line) => line.includes('watch=true');
    await a.sidecar.end();
    await a.startSidecar();
    await set.converged();
    expect((await route('/step', await open('s', a), sender)).body.headers['shardset-session']).toBe('s');
  });

  test('that cannot be kept is an error, and the app is told', async () => {
    const { set, route, told } = await sharingSet({}, ['a']);
    expect((await route('/open/s')).body).toMatchObject({
      code: 'session_refused',
      detail: expect.stringContaining('no spec.sessions'),
    });
    await expect.poll(told).toEqual(['a s refused']);
    await set.edit({ sessions: {} });
    await expect
      .poll(async () => (await route(`/open/${'x'.repeat(257)}`)).body.detail)
      .toContain('1 to 256 bytes');
  });
});

describe('a shareable shard', () => {
  async function fannedOut(spec) {
    const made = await sharingSet({ shareable: true, fanOut: { growSeconds: 1 }, sessions: {}, ...spec }, [
      ...'abcd',
    ]);
    const { a, sender, key } = made;
    const servedBy = async () =>
      (await call(`${sender.url}/v1/locate?key=${key}`)).body.servedBy.map(({ pod }) => pod);
    await expect
      .poll(async () => {
        await call(`${a.url}/v1/load`, { reports: [{ key, saturated: true }] });
        return (await servedBy()).length;
      })
      .toBe(3);
    const holders = (await servedBy()).map((name) => made.set.pods.get(name));
    for (const pod of holders)
      await expect.poll(async () => (await pod.heldShards()).map(({ shard }) => shard)).toContain(made.shard);
    const tally = async (count, headers) => {
      const counts = {};
      for (let index = 0; index < count; index++) {
        const { status, body } = await made.route('/', headers);
        counts[status === 200 ? body.pod : body.code] =
          (counts[status === 200 ? body.pod : body.code] ?? 0) + 1;
      }
      return counts;
    };
    return { ...made, servedBy, holders, tally };
  }

  test('spreads calls by the strategy, keeps sessions and repeats on one pod, and has no tokens', async () => {
    const { set, app, a, key, shard, route, open, holders, tally } = await fannedOut({
      placement: { strategy: 'RoundRobin' },
    });
    expect(Object.values(await tally(30))).toEqual([10, 10, 10]);
    for (const headers of [await open('one'), await open('two'), { 'idempotency-key': 'k' }])
      expect(Object.values(await tally(6, headers))).toEqual([6]);

    await set.edit({ placement: { strategy: 'LeastLoaded' } });
    void route('/hold').catch(() => undefined);
    const busy = (await app.arrival('/hold')).pod;
    await expect
      .poll(async () => Object.keys(await tally(6)).sort())
      .toEqual(
        holders
          .map(({ name }) => name)
          .filter((name) => name !== busy)
          .sort(),
      );

    expect((await route('/')).body.headers).not.toHaveProperty('shardset-token');
    expect(await call(`${a.url}/v1/fence/token`, { key })).toMatchObject({
      status: 409,
      body: { code: 'shard_shared' },
    });
    const { epoch } = (await call(`${a.url}/v1/locate?key=${key}`)).body;
    expect((await a.check(`v1:${set.namespace}/counter:${shard}:${epoch}:1`, 'm')).body.detail).toContain(
      'shareable',
    );
  });

  test('goes on being served when a pod is lost, and shrinks only after its sessions', async () => {
    const { set, a, route, open, servedBy, holders, tally } = await fannedOut({
      failover: { leaseSeconds: 4 },
    });
    await a.sidecar.end();
    const survivors = holders.filter((pod) => pod !== a).map(({ name }) => name);
    expect(Object.keys(await tally(20)).sort()).toEqual(survivors.toSorted());
    await expect.poll(servedBy).toEqual(survivors);

    let session;
    await expect
      .poll(async () => (await route('/step', (session = await open('s')))).body.pod)
      .toBe(survivors[1]);
    await set.edit({ fanOut: { shrinkSeconds: 1 } });
    await expect.poll(servedBy).toEqual([survivors[0]]);
    expect(await tally(4)).toEqual({ [survivors[0]]: 4 });
    expect(await tally(4, session)).toEqual({ [survivors[1]]: 4 });
    await route('/end', session);
    await expect.poll(async () => (await set.status()).moves.map(({ reason }) => reason)).toContain('shrink');
  });
});
