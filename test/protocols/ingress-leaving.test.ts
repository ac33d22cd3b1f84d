// The front door of a pod that is leaving.
import { once } from 'node:events';
import { Agent } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, test } from 'vitest';
import { parseToken } from '../../core/fence/token.js';
import { DoorApp } from '../support/door-app.js';
import {
  BY_TENANT,
  hold,
  isListening,
  startRequest,
  openEvents,
  openHttp2,
  openWebSocket,
  PROTOCOLS,
  send,
  sendHttp2,
  SERVED,
  SERVICE_RESTART,
  tenant,
} from '../support/door.js';
import { Channel } from '../support/grpc.js';
import { call, statusOf, until } from '../support/http.js';
import { PATIENT, useManySets } from '../support/many-sets.js';
import { rawRequest } from '../support/scripted-app.js';
import { newHoldPath } from '../support/streams.js';

/** The door stops once no request has come for this long. */
const QUIET_MS = 1000;
const MOST_LINGER_MS = 10_000;
const DEFAULT_DRAIN_MS = 5000;
/** Timers may fire this much early, by another process's clock. */
const SLACK_MS = 20;
/** Between one caller's requests. */
const PACE_MS = 25;

const context = useManySets();

async function startSet(task, names, ingress) {
  const [set, app] = [await context.setFor(task), new DoorApp()];
  await set.create({ shards: 8, ...PATIENT, ingress: { ...BY_TENANT, ...ingress } });
  const pods = await Promise.all(names.map((name) => app.addPod(set, name)));
  await set.converged();
  return { set, app, pods };
}

/** Sends SIGTERM, and returns once the sidecar has acted on it, with a function that gives the time since. */
async function beginExit(pod) {
  const atMs = performance.now();
  pod.sidecar.signal('SIGTERM');
  await until('/readyz to fail', async () => (await statusOf(`${pod.peerUrl}/readyz`)) === 503);
  return () => performance.now() - atMs + SLACK_MS;
}

/** Starts a request at each beat, whether or not the last has ended. `stop` gives the distinct outcomes. */
function keepSending(scope, sendOne) {
  const answers = [];
  const beat = () =>
    answers.push(
      sendOne().then(
        ({ outcome }) => outcome,
        ({ code }) => code,
      ),
    );
  const timer = setInterval(beat, PACE_MS);
  scope.defer(() => clearInterval(timer));
  return {
    async stop() {
      clearInterval(timer);
      return [...new Set(await Promise.all(answers))];
    },
  };
}

// These mostly wait, so they run side by side.
describe.concurrent('a pod that leaves', () => {
  test('routes for 5 s by default, and for 10 s more at most while requests keep coming', async (task) => {
    const { expect } = task;
    const { set } = await startSet(task, ['owner']);
    const proxy = await set.addProxy('proxy');
    const session = openHttp2(set.scope, proxy);
    await sendHttp2(session, '/', tenant('k'));
    const goAway = once(session, 'goaway');
    const traffic = keepSending(set.scope, () => send(proxy, '/', tenant('k')));
    const elapsedMs = await beginExit(proxy);
    await goAway;
    expect(elapsedMs()).toBeGreaterThanOrEqual(DEFAULT_DRAIN_MS);
    await until('the door to close', async () => !(await isListening(proxy)));
    expect(elapsedMs()).toBeGreaterThanOrEqual(DEFAULT_DRAIN_MS + MOST_LINGER_MS);
    expect(await proxy.sidecar.exited).toBe(0);
    expect(await traffic.stop()).toContain('200');
  });

  test('hands its shards over, routes on, and then closes its connections politely', async (task) => {
    const { expect } = task;
    const drainSeconds = 2;
    const { set, app, pods } = await startSet(task, ['leaving', 'staying'], { drainSeconds });
    const [[leaving, staying], { scope }] = [pods, set];
    const [moving, far] = [tenant(await set.keyOn(leaving)), tenant(await set.keyOn(staying))];
    const agent = new Agent({ keepAlive: true });
    scope.defer(() => agent.destroy());
    const connectionHeader = async () => (await send(leaving, '/', far, { agent })).headers.connection;
    expect(await connectionHeader()).toBe('keep-alive');

    const local = await openWebSocket(scope, leaving.ingressUrl, moving);
    const passing = await openWebSocket(scope, leaving.ingressUrl, far);
    const passingAtApp = app.upgrades.at(-1);
    const { reader } = await openEvents(scope, leaving, far);
    const request = await hold(app, leaving, far);
    const [session, path] = [openHttp2(scope, leaving), newHoldPath()];
    const overHttp2 = sendHttp2(session, path, far);
    const grpc = new Channel(scope, leaving.ingressUrl, far).open('Unary');
    await Promise.all([app.arrival(path), app.grpc.arrival(grpc)]);
    const goAway = once(session, 'goaway');

    const traffic = keepSending(scope, () => send(leaving, '/', moving));
    const elapsedMs = await beginExit(leaving);
    const goAwayAtMs = goAway.then(elapsedMs);
    expect(await statusOf(`${leaving.peerUrl}/healthz`)).toBe(200);
    expect(await connectionHeader()).toBe('close');
    expect(await local.closed).toBe(SERVICE_RESTART);
    for (const protocol of PROTOCOLS) {
      const { id, answer } = startRequest(scope, protocol, leaving, moving);
      expect((await answer).outcome).toMatch(SERVED);
      expect(app.arrivalsOf(id)).toMatchObject([{ pod: 'staying' }]);
    }

    expect((await goAway)[0]).toBe(0);
    expect(await goAwayAtMs).toBeGreaterThanOrEqual(drainSeconds * 1000);
    expect(await passing.echo('still open')).toBe('still open');
    expect(await traffic.stop()).toEqual(['200']);
    const lastRequestAtMs = elapsedMs() - SLACK_MS;
    expect((await send(leaving, '/', far)).outcome).toBe('200');

    expect(await passing.closed).toEqual(SERVICE_RESTART);
    expect(await passingAtApp.closed).toEqual(SERVICE_RESTART);
    expect(elapsedMs() - lastRequestAtMs).toBeGreaterThanOrEqual(QUIET_MS);
    expect(await reader.ended).toEqual({ text: 'data: staying\n\n', isComplete: true });
    expect(await isListening(leaving)).toBe(false);
    for (const { response } of [request.served, ...app.callsTo(path)]) response.end('finished');
    app.grpc.arrivalsOf(grpc)[0].reply(null, 'finished');
    expect((await request.answer).body).toBe('finished');
    expect((await overHttp2).body).toBe('finished');
    expect((await grpc.ended).text).toBe('finished');
    expect(await leaving.sidecar.exited).toBe(0);
  });

  test('sheds its connections from its deletion on, while long work still holds up its drain', async (task) => {
    const { expect } = task;
    const drainSeconds = 1;
    const { set, app, pods } = await startSet(task, ['leaving', 'staying'], { drainSeconds });
    const [[leaving, staying], { scope }] = [pods, set];
    const [near, far] = [tenant(await set.keyOn(leaving)), tenant(await set.keyOn(staying))];
    const agent = new Agent({ keepAlive: true });
    scope.defer(() => agent.destroy());
    const connectionHeader = async () => (await send(leaving, '/', far, { agent })).headers.connection;
    const request = await hold(app, leaving, near);
    const session = openHttp2(scope, leaving);
    await sendHttp2(session, '/', far);
    expect(await connectionHeader()).toBe('keep-alive');

    const deletedAtMs = performance.now();
    const goAwayAfterMs = once(session, 'goaway').then(() => performance.now() - deletedAtMs + SLACK_MS);
    await leaving.delete(300);
    await expect.poll(connectionHeader).toBe('close');
    expect(await goAwayAfterMs).toBeGreaterThanOrEqual(drainSeconds * 1000);
    expect((await send(leaving, '/', far)).outcome).toBe('200');
    request.served.response.end('finished');
    expect((await request.answer).body).toBe('finished');
  });

  test('serves the request that follows its last stream on a connection that it had promised to keep', async (task) => {
    const { expect } = task;
    const { set, app, pods } = await startSet(task, ['leaving', 'staying'], { drainSeconds: 0 });
    const [leaving, staying] = pods;
    const [far, path] = [tenant(await set.keyOn(staying)), newHoldPath()];
    const agent = new Agent({ keepAlive: true, maxSockets: 1 });
    set.scope.defer(() => agent.destroy());
    const stream = rawRequest(leaving.ingressUrl, path, { method: 'POST', headers: far, agent });
    stream.outgoing.end();
    await app.arrival(path);
    const [{ response }] = app.callsTo(path);
    response.write('first');
    expect((await stream.response).resume().headers.connection).toBe('keep-alive');

    await beginExit(leaving);
    await set.converged([staying]);
    await until('the door to close', async () => !(await isListening(leaving)));
    const next = send(leaving, '/', far, { agent, method: 'POST' });
    response.end('last');
    expect(await next).toMatchObject({ outcome: '200', headers: { connection: 'close' } });
    expect(await leaving.sidecar.exited).toBe(0);
  });

  test('gives requests without a key to other apps from its preStop on, and when its app is down', async (task) => {
    const { expect } = task;
    const { set, app, pods } = await startSet(task, ['stopping', 'crashing', 'staying']);
    const [stopping, crashing] = pods;
    async function expectServedByStaying(entry) {
      for (const protocol of PROTOCOLS) {
        const { id, answer } = startRequest(set.scope, protocol, entry, {});
        expect((await answer).outcome).toMatch(SERVED);
        expect(app.arrivalsOf(id)).toMatchObject([
          { pod: 'staying', headers: { 'shardset-ingress': 'true' } },
        ]);
      }
    }

    const request = await hold(app, stopping);
    const webSocket = await openWebSocket(set.scope, stopping.ingressUrl);
    expect(request.served.pod).toBe('stopping');
    await stopping.delete(30);
    let hasPreStopEnded = false;
    const preStop = call(`${stopping.peerUrl}/v1/prestop`).finally(() => (hasPreStopEnded = true));
    await set.converged(pods.slice(1));

    crashing.stopApp();
    for (const entry of [crashing, stopping]) await expectServedByStaying(entry);
    const upload = await send(crashing, '/', {}, { method: 'PUT', body: Buffer.alloc(1_000_000) });
    expect(upload.body).toMatchObject({ pod: 'staying', length: 1_000_000 });

    expect(hasPreStopEnded).toBe(false);
    request.served.response.end('finished');
    expect((await request.answer).body).toBe('finished');
    expect((await preStop).body).toEqual({ drained: true });
    expect(await webSocket.closed).toBe(SERVICE_RESTART);
  });

  test('fails no request of a balancer that follows /readyz, and each key has one owner at a time', async (task) => {
    const { expect } = task;
    const { set, app, pods } = await startSet(task, ['a', 'b'], { drainSeconds: 2 });
    const [agent, endpoints, failures] = [new Agent({ keepAlive: true }), [], []];
    set.scope.defer(() => agent.destroy());
    const join = (pod) =>
      endpoints.push({
        pod,
        session: openHttp2(set.scope, pod),
        channel: new Channel(set.scope, pod.ingressUrl),
      });
    const senders = [
      ({ pod }, headers) => send(pod, '/', headers, { agent, method: 'POST', body: 'body' }),
      (endpoint, headers) => {
        if (endpoint.session.closed) endpoint.session = openHttp2(set.scope, endpoint.pod);
        return sendHttp2(endpoint.session, '/', headers, 'body');
      },
      ({ channel }, headers) => channel.ask('Who', '', headers).then(({ status }) => ({ outcome: status })),
    ];
    let [sent, isRunning] = [0, true];
    set.scope.defer(() => (isRunning = false));
    /** Each caller has a key, or none, and returns the id of each of its requests. */
    async function caller(sendOne, key) {
      const ids = [];
      for (; isRunning; await sleep(PACE_MS)) {
        const id = `${++sent}`;
        const endpoint = endpoints[ids.push(id) % endpoints.length];
        const { outcome } = await sendOne(endpoint, { ...tenant(key), 'x-id': id }).catch((error) => ({
          outcome: `${error}`,
        }));
        if (!SERVED.test(outcome)) failures.push({ entry: endpoint.pod.name, key, outcome });
      }
      return { key, ids };
    }

    /** In the kubelet's order. The balancer learns of it only from /readyz. */
    async function replace(pod, name) {
      join(await app.addPod(set, name));
      await pod.delete(30);
      expect((await call(`${pod.peerUrl}/v1/prestop`)).body).toEqual({ drained: true });
      pod.stopApp();
      await beginExit(pod);
      const before = sent;
      await until('more requests', () => sent > before + 24);
      endpoints.splice(
        endpoints.findIndex((each) => each.pod === pod),
        1,
      );
      expect(await pod.sidecar.exited).toBe(0);
      await pod.delete(0);
      set.pods.delete(pod.name);
    }

    pods.forEach(join);
    const callers = senders.flatMap((sendOne, index) =>
      [`a${index}`, `b${index}`, `c${index}`, undefined].map((key) => caller(sendOne, key)),
    );
    await replace(pods[0], 'c');
    await replace(pods[1], 'd');
    await set.converged();
    isRunning = false;

    const results = await Promise.all(callers);
    expect(failures).toEqual([]);
    for (const { key, ids } of results) {
      const arrivals = ids.flatMap((id) => app.arrivalsOf(id));
      expect(arrivals).toHaveLength(ids.length);
      if (key === undefined) continue;
      const grants = arrivals.map(({ pod, headers }) => ({
        pod,
        epoch: parseToken(headers['shardset-token']).epoch,
      }));
      expect(grants.at(-1).pod).toMatch(/^[cd]$/);
      const usurpers = grants
        .slice(1)
        .filter(({ pod, epoch }, index) => pod !== grants[index].pod && epoch <= grants[index].epoch);
      expect(usurpers).toEqual([]);
    }
  });
});
