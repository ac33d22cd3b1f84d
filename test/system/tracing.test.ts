// Sidecars and an instrumented app, which send their spans to OpenTelemetry's Collector.
import { randomBytes } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, inject, test } from 'vitest';
import { reservePort } from '../../dev/ports.js';
import { startCollector } from '../support/collector.js';
import { DoorApp } from '../support/door-app.js';
import { openWebSocket, send } from '../support/door.js';
import { Channel } from '../support/grpc.js';
import { call, until } from '../support/http.js';
import { keysOn, PATIENT, stallDrain } from '../support/many-sets.js';
import { ROOT } from '../support/processes.js';
import { StateApp } from '../support/state-app.js';
import { useStateSets } from '../support/state-set.js';

const context = useStateSets();
const CALLER_SPAN = 'c'.repeat(16);
const INGRESS = { keyFrom: [{ path: '/rooms/{key}' }, { header: 'X-Tenant' }] };
let collector, otel;

beforeAll(async () => {
  collector = await startCollector(context.scope, inject('collector'));
  otel = { OTEL_EXPORTER_OTLP_ENDPOINT: collector.httpUrl, OTEL_BSP_SCHEDULE_DELAY: '20' };
});

function newTrace(flags = '01') {
  const id = randomBytes(16).toString('hex');
  return { id, headers: { traceparent: `00-${id}-${CALLER_SPAN}-${flags}` } };
}

const spansOf = ({ id }) => collector.spans().filter(({ traceId }) => traceId === id);
const label = ({ resource, kind, name }) =>
  `${resource['k8s.pod.name']} ${resource['service.name'] === 'app' ? 'app' : 'sidecar'} ${kind} ${name}`;

/** Waits for a span that has all its parents up to the caller's. Resolves to them, the outermost first. */
async function pathTo(trace, isWanted) {
  let path;
  await until(
    () => `a span and its parents among:\n${spansOf(trace).map(label).join('\n')}`,
    () => {
      const spans = spansOf(trace);
      path = [spans.find(isWanted)];
      while (path[0] && path[0].parentSpanId !== CALLER_SPAN)
        path.unshift(spans.find(({ spanId }) => spanId === path[0].parentSpanId));
      return path[0] !== undefined;
    },
  );
  return path;
}
const named = (name) => (span) => span.name === name;
const toApp = ({ attributes }) => attributes['shardset.target'] === 'app';

async function startPods(task, { spec, sidecarEnv, flags } = {}) {
  const [set, app] = [await context.setFor(task), new DoorApp()];
  await set.create({ shards: 2, ...PATIENT, ingress: INGRESS, ...spec });
  const options = { sidecarEnv: { ...otel, ...sidecarEnv }, flags };
  const [a, b] = await Promise.all(['a', 'b'].map((name) => app.addPod(set, name, options)));
  await set.converged();
  const [[keyOfA], [keyOfB]] = [await keysOn(a, 1), await keysOn(b, 1)];
  return { set, app, a, b, keyOfA, keyOfB };
}

describe.each([
  ['an instrumented app', {}],
  ['an app with only the SDK', { UNINSTRUMENTED: '1' }],
])('%s', (_name, env) => {
  let set, a, b;
  beforeAll(async () => {
    set = await context.sharedSet();
    await set.create({ shards: 2, ...PATIENT });
    const command = [process.execPath, join(ROOT, 'test/system/programs/traced-app.js')];
    const add = (name) => set.addPod(name, { command, env: { ...otel, ...env }, sidecarEnv: otel });
    [a, b] = await Promise.all(['a', 'b'].map(add));
    await set.converged();
    return () => set.scope.close();
  });

  if (!env.UNINSTRUMENTED)
    test("has the sidecar's span as its parent, in the caller's trace", async () => {
      const [trace, [key]] = [newTrace(), await keysOn(b, 1)];
      await call(`${a.url}/v1/route/${key}/hello?token=1`, undefined, trace);
      const path = await pathTo(trace, ({ resource }) => resource['service.name'] === 'app');
      expect(path.map(label)).toEqual([
        'a sidecar server GET /v1/route/{key}/{path}',
        'b sidecar server GET',
        'b sidecar client GET',
        'b app server GET',
      ]);
      const [{ shard, epoch }] = await b.heldShards();
      for (const { attributes } of path.slice(0, 3))
        expect(attributes).toMatchObject({
          'http.request.method': 'GET',
          'http.response.status_code': 200,
          'shardset.shard': shard,
          'shardset.epoch': epoch,
          'shardset.owner': 'b',
        });
      expect(path[0].attributes).toMatchObject({ 'url.path': '/hello', 'shardset.retries': 0 });
      expect(path[0].resource).toMatchObject({ 'service.name': `${set.name}-shardset` });
      expect(path[1].attributes['shardset.request_id']).toBe(path[0].attributes['shardset.request_id']);
      expect(path[2].attributes).toMatchObject({ 'server.address': '127.0.0.1', 'server.port': b.appPort });
    });

  test.each(['a', 'b'])(
    "keeps each message, tell and alarm of an entity on %s in its sender's trace",
    async (owner) => {
      const [[entry], keys] = [await keysOn(a, 1), await keysOn({ a, b }[owner], 6)];
      // At the same moment, so that the messages for another pod share a batch.
      const traces = keys.map(() => newTrace());
      await Promise.all(
        keys.map((key, index) => call(`${a.url}/v1/route/${entry}/ask?key=${key}`, '', traces[index])),
      );
      for (const trace of traces) {
        for (const name of ['asked', 'told', 'rung']) {
          const isSeen = ({ attributes }) => attributes['url.path'] === `/seen/${name}`;
          expect((await pathTo(trace, isSeen)).at(-1).resource['k8s.pod.name']).toBe(owner);
          if (!env.UNINSTRUMENTED) await pathTo(trace, named(name));
        }
        expect(spansOf(trace).filter(named('asked'))).toHaveLength(env.UNINSTRUMENTED ? 0 : 1);
      }
    },
  );
});

describe('a wait is a span', () => {
  test('for an owner, with the retries', async (task) => {
    const { a, b, keyOfB } = await startPods(task);
    const [finish, trace] = [await stallDrain(b), newTrace()];
    const answered = call(`${a.url}/v1/route/${keyOfB}/`, undefined, trace);
    await until('a wait', () => spansOf(trace).some(named('wait for owner')));
    await finish();
    await answered;
    const [server, hop] = await pathTo(trace, toApp);
    const waits = spansOf(trace).filter(
      (span) => span.name === 'wait for owner' && span.parentSpanId === server.spanId,
    );
    expect(server.attributes).toMatchObject({
      'shardset.owner': 'a',
      'shardset.epoch': (await a.heldShards())
        .map(({ epoch }) => epoch)
        .sort()
        .at(-1),
    });
    expect(server.attributes['shardset.retries']).toBeGreaterThan(0);
    expect(waits[0].attributes).toMatchObject({
      'shardset.shard': server.attributes['shardset.shard'],
      'shardset.reason': expect.any(String),
    });
    for (const wait of waits) expect(server.startMs <= wait.startMs && wait.endMs <= hop.startMs).toBe(true);
    expect(server.hasFailed).toBe(false);
    const refused = spansOf(trace).filter(({ attributes }) => attributes['shardset.target'] === 'peer');
    expect(refused).toHaveLength(server.attributes['shardset.retries']);
  });

  test("for a key's turn", async (task) => {
    const { app, a, keyOfA } = await startPods(task, { spec: { routing: { ordered: true } } });
    const [first, trace] = [call(`${a.url}/v1/route/${keyOfA}/hold`), newTrace()];
    const held = await app.arrival('/hold');
    const second = call(`${a.url}/v1/route/${keyOfA}/`, undefined, trace);
    await until('it to queue', async () =>
      /queued_calls\S* 1/.test((await call(`${a.peerUrl}/metrics`)).body),
    );
    held.response.end();
    await Promise.all([first, second]);
    const [server, wait] = await pathTo(trace, named('wait for turn'));
    expect(server.attributes['shardset.wait.turn_ms']).toBeCloseTo(wait.endMs - wait.startMs, -1);
  });

  test('for a transfer', async (task) => {
    const [set, app] = [await context.setFor(task), new StateApp()];
    let finishPut;
    const add = (name) =>
      set.addPod(name, {
        sidecarEnv: otel,
        async handler(request, response) {
          if (request.method === 'PUT' && name === 'b') await new Promise((resolve) => (finishPut = resolve));
          return app.handlerFor(name)(request, response);
        },
      });
    const [a] = await Promise.all(['a', 'b'].map(add));
    const on = (pod) => ({ maintenance: { moves: [{ shard: 0, pod }] } });
    await set.create({ shards: 1, ...PATIENT, handoff: { timeoutSeconds: 300, transfer: {} }, ...on('a') });
    await until('the shard to be on a', async () => (await a.heldShards()).length === 1);
    await call(`${a.url}/v1/route/k/hit`, '');
    await set.edit(on('b'));
    await until('the state to reach b', () => finishPut);
    const trace = newTrace();
    const answered = call(`${a.url}/v1/route/k/hit`, '', trace);
    await until('a wait', () => spansOf(trace).some(named('wait for transfer')));
    finishPut();
    expect((await answered).status).toBe(200);
    const path = await pathTo(trace, named('wait for transfer'));
    expect(path.at(-1).attributes).toMatchObject({
      'shardset.shard': 0,
      'shardset.reason': expect.stringContaining('state'),
    });
  });

  test('for a commit, and the state and the alarm of an app that knows nothing of traces are in its trace', async (task) => {
    const { app, begin } = await context.start(task, { sidecarEnv: otel });
    const trace = newTrace();
    const { staged, answer, answered } = await begin('k', trace.headers);
    await staged.put('name', '1');
    await staged.putAlarm('tick', { afterMs: 1, path: '/ring' });
    answer();
    await answered;
    const commit = await pathTo(trace, named('wait for commit'));
    expect(commit.at(-1).attributes).toMatchObject({
      'shardset.shard': 0,
      'shardset.epoch': expect.any(Number),
    });
    expect((await pathTo(trace, named('PUT /v1/state/{key}'))).at(-2)).toSatisfy(toApp);

    const first = await app.arrival('/ring');
    expect(first.headers.traceparent).toContain(trace.id);
    await first.staged.putAlarm('tick', { afterMs: 1, path: '/ring' });
    first.answer();
    expect((await pathTo(trace, named('alarm'))).at(-1).kind).toBe('consumer');
    // An alarm that sets itself again would make its trace endless.
    const second = await app.arrival('/ring', 2);
    expect(second.headers.traceparent).not.toContain(trace.id);
    second.answer();
  });
});

describe('at the front door', () => {
  test('a failure has its cause, and no span has the key', async (task) => {
    const { app, a } = await startPods(task);
    const trace = newTrace();
    const answered = send(a, '/hold?token=secret', { ...trace.headers, 'x-tenant': 'secret-tenant' });
    await until('the request', () => app.calls.length > 0);
    app.calls[0].response.destroy();
    const { headers } = await answered;
    const [server] = await pathTo(trace, toApp);
    expect(server).toMatchObject({
      hasFailed: true,
      status: { message: expect.stringContaining('was sent') },
    });
    expect(server.attributes).toMatchObject({
      'error.type': 'outcome_unknown',
      'http.response.status_code': 502,
      'shardset.rule': 'header X-Tenant',
      'shardset.request_id': headers['shardset-request-id'],
    });
    const byPath = newTrace();
    await send(a, '/rooms/secret-room/doc', byPath.headers);
    expect((await pathTo(byPath, toApp))[0].attributes['url.path']).toBe('/rooms/{key}/doc');
    expect(JSON.stringify([...spansOf(trace), ...spansOf(byPath)])).not.toContain('secret');
  });

  test("gRPC has RPC's attributes and its status, and a WebSocket's span ends while it is open", async (task) => {
    const { set, app, a, keyOfB } = await startPods(task);
    const [failing, socket] = [newTrace(), newTrace()];
    const channel = new Channel(set.scope, a.ingressUrl, { 'x-tenant': keyOfB });
    const made = channel.open('Download', '', failing.headers);
    const { stream, metadata } = await app.grpc.arrival(made);
    stream.write('first');
    await new Promise((resolve) => made.stream.once('data', resolve));
    stream.emit('error', { code: 15, details: 'lost' });
    const path = await pathTo(failing, toApp);
    expect(metadata.traceparent).toBe(`00-${failing.id}-${path.at(-1).spanId}-01`);
    expect(path[0]).toMatchObject({ name: 'test.App/Download', hasFailed: true });
    expect(path[0].attributes).toMatchObject({
      'rpc.system.name': 'grpc',
      'rpc.method': 'test.App/Download',
      'rpc.status_code': 'DATA_LOSS',
    });

    const { echo } = await openWebSocket(set.scope, a.ingressUrl, { 'x-tenant': keyOfB, ...socket.headers });
    expect((await pathTo(socket, toApp))[0].attributes['http.response.status_code']).toBe(101);
    expect(await echo('open')).toBe('open');
  });
});

describe('the standard variables', () => {
  test.for(['http/json', 'grpc'])('choose %s, and name the service', async (protocol, task) => {
    const { a, keyOfA } = await startPods(task, {
      sidecarEnv: {
        OTEL_EXPORTER_OTLP_PROTOCOL: protocol,
        OTEL_EXPORTER_OTLP_ENDPOINT: protocol === 'grpc' ? collector.grpcUrl : collector.httpUrl,
        OTEL_SERVICE_NAME: 'rooms',
        OTEL_RESOURCE_ATTRIBUTES: 'team=pay',
        // Only the exit sends it.
        OTEL_BSP_SCHEDULE_DELAY: '3600000',
      },
    });
    const trace = newTrace();
    await call(`${a.url}/v1/route/${keyOfA}/`, undefined, trace);
    expect(await a.terminate()).toMatchObject({ code: 0 });
    expect((await pathTo(trace, toApp))[0].resource).toMatchObject({ 'service.name': 'rooms', team: 'pay' });
  });

  test('sample: the first sidecar decides for a new trace, and the caller for its own', async (task) => {
    const sidecarEnv = { OTEL_TRACES_SAMPLER: 'parentbased_traceidratio', OTEL_TRACES_SAMPLER_ARG: '0.5' };
    const { a, keyOfB } = await startPods(task, { sidecarEnv });
    const seenBy = async (headers) =>
      (await call(`${a.url}/v1/route/${keyOfB}/`, undefined, { headers })).body.headers;
    const unsampled = newTrace('00');
    expect(await seenBy({ ...unsampled.headers, tracestate: 'a=b' })).toMatchObject({
      ...unsampled.headers,
      tracestate: 'a=b',
    });
    const traces = [];
    for (let index = 0; index < 60; index++) {
      const seen = await seenBy(index % 2 ? { traceparent: 'nonsense', tracestate: 'a=b' } : {});
      expect(seen.tracestate).toBeUndefined();
      const [, id, flags] = /^00-(\w{32})-\w{16}-(0[01])$/.exec(seen.traceparent);
      traces.push({ id, count: flags === '01' ? 3 : 0 });
    }
    expect(new Set(traces.map(({ count }) => count))).toEqual(new Set([0, 3]));
    const countOf = (trace) => spansOf(trace).filter(({ kind }) => kind !== 'internal').length;
    await expect
      .poll(() => [unsampled, ...traces].map(countOf))
      .toEqual([0, ...traces.map(({ count }) => count)]);
  });

  test('a collector that is down costs no call, and is logged', async (task) => {
    const endpoint = `http://127.0.0.1:${await reservePort()}`;
    const sidecarEnv = { OTEL_EXPORTER_OTLP_ENDPOINT: endpoint, OTEL_EXPORTER_OTLP_TIMEOUT: '100' };
    const { a, keyOfB } = await startPods(task, { sidecarEnv });
    expect((await call(`${a.url}/v1/route/${keyOfB}/`)).status).toBe(200);
    await expect.poll(() => a.sidecar.stdout).toMatch(/spans were lost.*ECONNREFUSED/);
    await call(`${a.url}/v1/route/${keyOfB}/`);
    expect(await a.terminate()).toMatchObject({ code: 0 });
  });

  test.for([
    [{ OTEL_SDK_DISABLED: 'true' }, undefined],
    [{ OTEL_EXPORTER_OTLP_ENDPOINT: '', SHARDSET_OTEL_SECRET: 'otel' }, 'the Secret otel is missing'],
    [{ OTEL_EXPORTER_OTLP_PROTOCOL: 'thrift' }, 'tracing is off: OTEL_EXPORTER_OTLP_PROTOCOL is "thrift"'],
  ])('with %j, the SDK is not loaded, and a trace passes untouched', async ([env, complaint], task) => {
    const [set, app] = [await context.setFor(task), new DoorApp()];
    await set.create({ shards: 1, ...PATIENT });
    const pod = await app.addPod(set, 'a', { sidecarEnv: { ...otel, ...env, NODE_DEBUG: 'module' } });
    await set.converged();
    const { headers } = newTrace();
    expect((await call(`${pod.url}/v1/route/k/`, undefined, { headers })).body.headers).toMatchObject(
      headers,
    );
    expect(pod.sidecar.stderr).toContain('start.cjs');
    expect(pod.sidecar.stderr).not.toContain('tracing.cjs');
    expect(readFileSync(join(ROOT, 'dist/sidecar/tracing.cjs'), 'utf8')).toContain('BatchSpanProcessor');
    const errors = pod.sidecar.logs.map(({ msg }) => msg).filter((msg) => /tracing/.test(msg));
    expect(errors).toEqual(complaint ? [expect.stringContaining(complaint)] : []);
  });
});
