import { once } from 'node:events';
import { describe, test, vi } from 'vitest';
import { WebSocket, WebSocketServer } from 'ws';
import { LEASES } from '../../kube/resources.js';
import { commandFor, untilPrints } from '../support/command.js';
import { EntityPods } from '../support/entity-pods.js';
import { call, metric, until } from '../support/http.js';
import { beginDrain, PATIENT, stallDrain, useManySets } from '../support/many-sets.js';
import { rawRequest } from '../support/scripted-app.js';

vi.setConfig({ maxConcurrency: 2 });
const context = useManySets();

/** Renewals come every 2 s. */
const REPORTING = { failover: { policy: 'Confirmed', leaseSeconds: 8 } };
const SECRET = 'tenant-s3cret';

const leasesOf = async ({ plane, namespace }) =>
  JSON.stringify((await plane.client.list(LEASES, { namespace })).items);

describe.concurrent('top', () => {
  async function start(task, spec) {
    const set = await context.setFor(task);
    const handler = (_request, response) => response.end();
    const [a, b] = await Promise.all(['a', 'b'].map((name) => set.addPod(name, { handler })));
    await set.create({ shards: 8, ...REPORTING, ...spec });
    await set.converged();
    const repeat = async (count, url) => {
      for (let made = 0; made < count; made++) task.expect((await call(url, '')).status).toBe(200);
    };
    const route = (count, key) => repeat(count, `${a.url}/v1/route/${encodeURIComponent(key)}/`);
    return { set, a, b, repeat, route, shardset: commandFor(set) };
  }

  test('shows the load of a set with no spec.load, and names keys only while the set says so', async (task) => {
    const { set, a, b, route, shardset } = await start(task);
    const [hot, mild] = [await set.keyOn(b, SECRET), await set.keyOn(a, SECRET)];
    const { shard } = await shardset(`locate ${hot} -o json`);
    await route(60, hot);
    await route(5, mild);
    await task.expect.poll(() => metric(b.peerUrl, 'shardset_sidecar_load')).toBeGreaterThan(1);

    const top = await untilPrints(
      shardset,
      'top -o json',
      ({ shards, keys }) => shards.length + keys.length === 4,
    );
    task.expect(top).toMatchObject({
      keys: [
        { key: null, shard, pod: 'b' },
        { key: null, pod: 'a' },
      ],
      shards: [{ shard, pod: 'b' }, { pod: 'a' }],
      pods: [{ pod: 'b' }, { pod: 'a' }],
      whyNoKeys: task.expect.stringContaining('spec.top.nameKeys'),
    });
    task.expect((await shardset(`why ${shard} -o json`)).load).toBeGreaterThan(0);

    await set.edit({ top: { nameKeys: true } });
    const named = await untilPrints(shardset, 'top -o json', ({ whyNoKeys }) => !whyNoKeys);
    task.expect(named.keys.map(({ key }) => key)).toEqual([hot, mild]);
    const { keyNamesSecret } = await set.status();
    const open = [`${b.peerUrl}/metrics`, `${context.operator.url}/metrics`, `${b.url}/v1/assignments`];
    const seen = [
      await leasesOf(set),
      await shardset('status -o json'),
      ...(await Promise.all(open.map((url) => call(url)))),
    ];
    for (const secret of [SECRET, keyNamesSecret]) task.expect(JSON.stringify(seen)).not.toContain(secret);

    await set.edit({ top: { nameKeys: false } });
    task.expect(await shardset('top')).not.toContain(SECRET);
    await task.expect.poll(async () => (await set.status()).keyNamesSecret).toBeUndefined();
  });

  test("counts the front door's calls and those that the app reports, and keeps any key as text", async (task) => {
    const { set, a, repeat, route, shardset } = await start(task, {
      top: { nameKeys: true },
      ingress: { keyFrom: [{ path: '/rooms/{key}' }] },
    });
    const hostile = ['\x1b[2J\n"\x9b\0', '\u202eשלום\u2066', 'k'.repeat(1024)];
    const reported = await set.keyOn(a);
    await call(`${a.url}/v1/load`, { reports: [{ key: reported, calls: 1000 }] });
    await repeat(30, `${a.ingressUrl}/rooms/lobby`);
    for (const key of hostile) await route(2, key);

    const { keys } = await untilPrints(shardset, 'top -o json', (top) => top.keys.length === 5);
    task.expect(keys.map(({ key }) => key).toSorted()).toEqual([reported, 'lobby', ...hostile].toSorted());
    task.expect(keys[0].key).toBe(reported);
    const text = await shardset('top');
    task.expect(text).toContain(String.raw`"\u001b[2J\n\"\u009b\u0000"`);
    task.expect(text).toContain(String.raw`"\u202eשלום\u2066"`);
    task.expect(text.replaceAll('\n', '')).not.toMatch(/\p{C}/u);
  });
});

test('top names an entity whose messages no sidecar routes', async (task) => {
  const set = await context.setFor(task);
  const pods = await EntityPods.start(set, { ...REPORTING, top: { nameKeys: true } });
  const type = pods.define();
  const [key] = await pods.keysOn(pods.a, 1);
  let top;
  await until('the load to show', async () => {
    await Promise.all(Array.from({ length: 200 }, () => type.a.ask(key, 0)));
    top = await commandFor(set)('top -o json');
    return top.shards[0]?.load > 20;
  });
  task.expect(top.keys[0].key).toBe(key);
  task.expect(top.keys[0].callsPerSecond).toBeGreaterThan(top.shards[0].load / 2);
});

describe.concurrent('why', () => {
  /** Pod a has the one shard. Its lease is long, so only a move makes it renew. */
  async function start(task, spec) {
    const set = await context.setFor(task);
    const arrived = [];
    const handler = ({ url }, response) => {
      arrived.push(url);
      if (url.includes('stream')) response.write('one');
      if (url.includes('session')) response.setHeader('Shardset-Session', SECRET).end();
      if (url.includes('issue')) response.setHeader('Mcp-Session-Id', SECRET).end();
    };
    const [a, b] = await Promise.all(['a', 'b'].map((name) => set.addPod(name, { handler })));
    await set.create({ shards: 1, ...PATIENT, maintenance: { moves: [{ shard: 0, pod: 'a' }] }, ...spec });
    await until('the grant', async () => (await a.heldShards()).length === 1);
    await set.converged();
    const begin = async (path, method) => {
      const { outgoing, response } = rawRequest(b.url, `/v1/route/${SECRET}/${SECRET}/${path}`, {
        method,
        headers: { 'X-Request-Id': `id-${path}` },
      });
      outgoing.end();
      response.catch(() => undefined);
      await until('the call', () => arrived.some((url) => url.endsWith(path)));
      return { outgoing, response };
    };
    const move = () => set.edit({ maintenance: { moves: [{ shard: 0, pod: 'b' }] } });
    const shardset = commandFor(set);
    const untilWaits = (on) => untilPrints(shardset, 'why 0 -o json', ({ waitsFor }) => waitsFor?.on === on);
    return { set, a, b, begin, move, shardset, untilWaits };
  }

  test('names the work that postpones a move, the oldest first, and no key or path', async (task) => {
    const { set, a, begin, move, untilWaits } = await start(task, { sessions: { idleSeconds: 300 } });
    const slow = await begin('slow', 'PUT');
    await (
      await begin('stream', 'GET')
    ).response;
    await (
      await begin('session', 'POST')
    ).response;
    await call(`${a.url}/v1/holds`, { key: SECRET, lifetimeSeconds: 300 });
    await move();

    const { waitsFor, blockedBy } = await untilWaits('call');
    task
      .expect(waitsFor)
      .toMatchObject({ secondsLeft: null, work: { call: 1, stream: 1, session: 1, hold: 1 } });
    task.expect(waitsFor.oldest.seconds).toBeGreaterThanOrEqual(2);
    task
      .expect(blockedBy)
      .toMatch(
        /^The move is postponed by long work. It has waited \d+ s, now for a call, a stream, a session and a hold\. The oldest is a call \(PUT, request id-slow\) that began \d+ s ago\. a keeps/,
      );
    task.expect(await leasesOf(set)).not.toContain(SECRET);
    slow.outgoing.destroy();
    task.expect((await untilWaits('stream')).waitsFor.oldest.method).toBe('GET');
  });

  test('names the ids that the app issued', async (task) => {
    const { b, move, untilWaits } = await start(task, {
      ingress: { keyFrom: [{ header: 'Mcp-Session-Id', issuedByApp: true }] },
    });
    task.expect((await call(`${b.ingressUrl}/issue`, '')).status).toBe(200);
    await move();
    task.expect((await untilWaits('issued')).blockedBy).toContain('ids that the app issued');
  });

  test('says which WebSocket keeps a pod, and until when', async (task) => {
    const { a, b, shardset } = await start(task, {
      handoff: { ...PATIENT.handoff, waitForWebSockets: true },
    });
    task.expect(await shardset('why a')).toContain('It is not leaving.');
    new WebSocketServer({ server: a.server.server });
    const socket = new WebSocket(`${b.url}/v1/route/${SECRET}/`);
    await once(socket, 'open');
    const { drained } = await beginDrain(a);
    task
      .expect(await shardset('why pod/a'))
      .toMatch(
        /still has 1 shard\.\nShard 0: .* a WebSocket \(GET, request \S+\) .* a loses the shard within [45] min\./,
      );
    socket.close();
    await drained;
    await untilPrints(shardset, 'why a', (text) => text.includes('It has let go of every shard.'));
    await task.expect(shardset('why c')).rejects.toThrow('c is no member');
  });

  test('says that a release waits for the app', async (task) => {
    const { a, shardset } = await start(task);
    const letGo = await stallDrain(a);
    task.expect(await shardset('why a -o json')).toMatchObject({
      state: 'Draining',
      blockers: [{ shards: '0', waitsFor: { on: 'app', explanation: 'the app to say that it has let go' } }],
    });
    await letGo();
  });
});
