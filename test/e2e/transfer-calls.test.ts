// With `transfer`, a call is in flight until the app has answered it, whatever becomes of its caller.
import { once } from 'node:events';
import { request as http1 } from 'node:http';
import { connect, createServer as createHttp2Server } from 'node:http2';
import { beforeAll, beforeEach, describe, expect, test } from 'vitest';
import { reservePort } from '../../dev/ports.js';
import { call, metric, until } from '../support/http.js';
import { beginDrain, drain, undrain, useManySets } from '../support/many-sets.js';
import { StateApp } from '../support/state-app.js';

const context = useManySets();
const ignore = () => undefined;

/** These start a call, and return the function that hangs up. */
function overHttp1(url, { method = 'POST', headers, isUnfinished } = {}) {
  const request = http1(url, { method, headers, agent: false }).on('error', ignore);
  if (isUnfinished) request.write('a first part');
  else request.end();
  return () => request.destroy();
}

function overHttp2(url, headers) {
  const { origin, pathname } = new URL(url);
  const session = connect(origin).on('error', ignore);
  session
    .request({ ':method': 'POST', ':path': pathname, ...headers })
    .on('error', ignore)
    .end();
  return () => session.destroy();
}

describe.each(['http1', 'h2c'])('an app that speaks %s', (protocol) => {
  let set, app, pods, from, to;

  async function addPod(name) {
    const flags = ['--call-timeout-seconds=2'];
    if (protocol === 'http1') return set.addPod(name, { handler: app.handlerFor(name), flags });
    const port = await reservePort();
    const server = createHttp2Server(app.handlerFor(name)).listen(port, '127.0.0.1');
    set.scope.defer(() => void server.close());
    return set.addPod(name, { flags: [...flags, `--app-port=${port}`, '--app-protocol=h2c'] });
  }

  beforeAll(async () => {
    [set, app] = [await context.sharedSet(), new StateApp()];
    pods = await Promise.all(['a', 'b'].map(addPod));
    const ingress = { keyFrom: [{ query: 'key' }] };
    await set.create({
      shards: 1,
      failover: { leaseSeconds: 60 },
      handoff: { transfer: {} },
      sessions: {},
      ingress,
    });
  });

  beforeEach(async ({ onTestFailed }) => {
    onTestFailed(() => set.printLogs());
    app.faults = {};
    await set.editEverywhere({ handoff: { timeoutSeconds: 60 } });
    await Promise.all(pods.map(undrain));
    await set.converged();
    [from, to] = (await pods[0].heldShards()).length === 1 ? pods : pods.toReversed();
    app.memory.get(from.name).set(0, { a: 100, b: 0 });
    app.log = [];
  });

  /** Resolves once the handler has taken its first step. */
  async function beginTwoSteps(begin, onFirstStep = ignore) {
    let secondStep;
    app.faults.call = ({ response }) => {
      const state = app.memory.get(from.name).get(0);
      state.a -= 10;
      onFirstStep(response);
      secondStep = () => {
        state.b += 10;
        return response.end('done');
      };
      return true;
    };
    const hangUp = begin();
    await until('the first step', () => secondStep);
    return { hangUp, secondStep };
  }

  /** The second step comes only when the drain has begun. */
  async function expectWholeMove(secondStep) {
    const { drained } = await beginDrain(from);
    expect(await metric(from.peerUrl, 'shardset_sidecar_offered_shards')).toBe(0);
    expect(app.historyOf(from.name, 0)).toEqual(['call']);
    secondStep();
    expect((await drained).body).toEqual({ drained: true });
    expect(app.memory.get(to.name).get(0)).toEqual({ a: 90, b: 10 });
  }

  const route = (pod) => `${pod.url}/v1/route/k/pay`;
  const GRPC = { 'content-type': 'application/grpc', 'shardset-key': 'k', 'grpc-timeout': '50S' };
  test.each([
    ['its own pod', () => overHttp1(route(from))],
    ['a peer', () => overHttp1(route(to))],
    ['a peer, with a GET', () => overHttp1(route(to), { method: 'GET' })],
    ['a peer, in the middle of its upload', () => overHttp1(route(to), { isUnfinished: true })],
    ['the front door', () => overHttp1(`${to.ingressUrl}/pay?key=k`)],
    ['HTTP/2', () => overHttp2(route(to))],
    ...(protocol === 'h2c' ? [['gRPC', () => overHttp2(`${to.url}/test.App/Pay`, GRPC)]] : []),
  ])('moves whole when a caller hangs up, by way of %s', async (_way, begin) => {
    const { hangUp, secondStep } = await beginTwoSteps(begin);
    expect(app.log[0].headers['grpc-timeout']).toBeUndefined();
    hangUp();
    await expectWholeMove(secondStep);
  });

  test.each([
    ['with a length', { 'content-length': 4 }],
    ['without one', {}],
  ])('moves whole when the head of the response had come, %s', async (_kind, headers) => {
    await set.editEverywhere({ handoff: { streamSeconds: 50 } });
    let request;
    const { secondStep } = await beginTwoSteps(
      () => (request = http1(route(to), { method: 'POST' }).on('error', ignore).end()),
      (response) => response.writeHead(200, headers).flushHeaders(),
    );
    if (!request.res) await once(request, 'response');
    request.destroy();
    await expectWholeMove(secondStep);
  });

  test("moves whole when the sidecar's own timeout has answered the caller", async () => {
    let calling;
    const { secondStep } = await beginTwoSteps(() => (calling = call(route(to), '')));
    expect((await calling).body.code).toBe('outcome_unknown');
    await expectWholeMove(secondStep);
  });

  test("moves whole when a session's caller hangs up", async () => {
    app.faults.call = ({ response }) => response.writeHead(200, { 'shardset-session': 's' }).end();
    const headers = { 'shardset-session': (await call(route(to), '')).headers['shardset-session'] };
    const { hangUp, secondStep } = await beginTwoSteps(
      () => overHttp1(route(to), { headers }),
      (response) => response.setHeader('shardset-session-end', 'true'),
    );
    hangUp();
    await expectWholeMove(secondStep);
  });

  test('starts cold, with an Event, if it does not answer in time', async () => {
    await set.editEverywhere({ handoff: { timeoutSeconds: 1 } });
    (await beginTwoSteps(() => overHttp1(route(to)))).hangUp();
    expect((await drain(from)).body).toEqual({ drained: true, withoutState: 1 });
    await expect.poll(() => set.events()).toContainEqual(expect.objectContaining({ reason: 'ColdStart' }));
    expect(app.memory.get(to.name).get(0)).toBeUndefined();
  });

  test.each([
    ['a subscription', 'GET', {}, { 'content-type': 'text/event-stream' }],
    ['a subscription that has sent no head', 'GET', { accept: 'text/event-stream' }, undefined],
    ['an endless stream', 'POST', {}, {}],
  ])('sees %s close when its caller leaves', async (_kind, method, headers, head) => {
    await set.editEverywhere({ handoff: { streamSeconds: head?.['content-type'] || !head ? 300 : 1 } });
    let closed;
    const { hangUp } = await beginTwoSteps(
      () => overHttp1(route(to), { method, headers }),
      (response) => {
        closed = once(response, 'close');
        if (head) response.writeHead(200, head).write('data: 1\n\n');
      },
    );
    hangUp();
    await closed;
    expect((await drain(from)).body).toEqual({ drained: true });
  });

  test('sees an endless stream close that began only after its caller had left', async () => {
    await set.editEverywhere({ handoff: { streamSeconds: 1 } });
    let stream;
    const { hangUp } = await beginTwoSteps(
      () => overHttp1(route(to)),
      (response) => (stream = response),
    );
    hangUp();
    app.faults = {};
    // It goes the same way as the hang-up, and after it.
    await call(route(to), '');
    stream.writeHead(200).write('data: 1\n\n');
    await once(stream, 'close');
    expect((await drain(from)).body).toEqual({ drained: true });
  });
});
