import { describe, expect, test } from 'vitest';
import { MAX_UNWRITTEN_LOG_BYTES } from '../../core/limits.js';
import { ShardSetClient } from '../../client/index.js';
import { DoorApp } from '../support/door-app.js';
import { hold, openWebSocket, send, tenant } from '../support/door.js';
import { Channel } from '../support/grpc.js';
import { call, until } from '../support/http.js';
import { keysOn, PATIENT, stallDrain } from '../support/many-sets.js';
import { useStateSets } from '../support/state-set.js';

const context = useStateSets();
const TRACE_ID = 'a'.repeat(32);

async function start(task, flags, keyFrom = [{ header: 'X-Tenant' }]) {
  const [set, app] = [await context.setFor(task), new DoorApp()];
  await set.create({ shards: 2, ...PATIENT, ingress: { keyFrom, withoutKey: 'Refuse' } });
  const [a, b] = await Promise.all(['a', 'b'].map((name) => app.addPod(set, name, { flags })));
  await set.converged();
  const [[key], [{ shard, epoch }]] = [await keysOn(b, 1), await b.heldShards()];
  return { set, app, a, b, key, place: { shard, epoch, owner: 'b' } };
}

const linesOf = ({ sidecar }) => sidecar.logs.filter(({ msg }) => msg === 'call');

async function lineOf(pod, id) {
  const find = () => linesOf(pod).findLast(({ requestId }) => requestId === id);
  await until(`a line for ${id}`, find);
  return find();
}

describe.concurrent('the access log', () => {
  test('has a line at the door and one at the owner, with the same ids', async (task) => {
    const { a, b, key, place } = await start(task, ['--access-log=all']);
    const traceparent = `00-${TRACE_ID}-${'b'.repeat(16)}-01`;
    const { body } = await send(a, `/docs/${key}?token=secret`, { ...tenant(key), traceparent });
    const requestId = body.headers['shardset-request-id'];
    const both = {
      ...place,
      traceId: TRACE_ID,
      method: 'GET',
      path: '/docs/{key}',
      status: 200,
      ms: expect.any(Number),
    };
    expect(await lineOf(a, requestId)).toMatchObject({
      ...both,
      kind: 'ingress',
      rule: 'header X-Tenant',
      waitsMs: { peer: expect.any(Number) },
    });
    expect(await lineOf(b, requestId)).toMatchObject({
      ...both,
      kind: 'peer',
      waitsMs: { app: expect.any(Number) },
    });
    expect(a.sidecar.stdout + b.sidecar.stdout).not.toMatch(new RegExp(`secret|${key}\\b`));
  });

  test('with slow, has each failure, and no call that went well', async (task) => {
    const { set, app, a, key, place } = await start(task, ['--access-log=slow', '--slow-call-ms=3600000']);
    const withId = (id) => ({ ...tenant(key), 'x-request-id': id });
    await send(a, '/fine', withId('fine'));
    const { echo } = await openWebSocket(set.scope, a.ingressUrl, withId('socket'));
    await echo('fine');
    const ends = {
      absent: (response) => response.writeHead(404).end(),
      ...Object.fromEntries([1, 2, 3, 4, 5].map((n) => [`reset${n}`, (response) => response.destroy()])),
      crashed: (response) => response.writeHead(500).end(),
    };
    for (const [id, end] of Object.entries(ends)) {
      const { answer, served } = await hold(app, a, withId(id));
      end(served.response);
      await answer;
    }
    const cut = await fetch(`${a.ingressUrl}/events`, { method: 'POST', headers: withId('cut') });
    app.calls.at(-1).response.destroy();
    await expect(cut.text()).rejects.toThrow('terminated');
    await lineOf(a, 'cut');
    const leaving = new AbortController();
    const left = fetch(`${a.ingressUrl}/hold/left`, { headers: withId('left'), signal: leaving.signal });
    await app.arrival('/hold/left');
    leaving.abort();
    await expect(left).rejects.toThrow('aborted');
    await lineOf(a, 'left');
    await send(a, '/no/key', { 'x-request-id': 'keyless' });
    await lineOf(a, 'keyless');

    const reset = {
      ...place,
      status: 502,
      error: 'outcome_unknown',
      detail: expect.stringMatching(/^at the owner: the call was sent/),
      path: expect.stringMatching(/^\/hold/),
    };
    expect(linesOf(a)).toMatchObject([
      ...[1, 2, 3, 4, 5].map((n) => ({ ...reset, requestId: `reset${n}` })),
      { requestId: 'crashed', status: 500 },
      { requestId: 'cut', status: 200, error: 'broken_off', totalMs: expect.any(Number) },
      { requestId: 'left', error: 'hung_up' },
      {
        requestId: 'keyless',
        status: 400,
        error: 'bad_request',
        path: '/no/key',
        detail: expect.stringContaining('no key'),
      },
    ]);
  });

  test('says that a slow call waited for an owner', async (task) => {
    const { a, b, key } = await start(task, ['--access-log=slow', '--slow-call-ms=1']);
    const finish = await stallDrain(b);
    const answered = send(a, '/', { ...tenant(key), 'x-request-id': 'slow' });
    await until('a second try', async () =>
      /retries_total\S* [2-9]/.test((await call(`${a.peerUrl}/metrics`)).body),
    );
    await finish();
    await answered;
    const line = await lineOf(a, 'slow');
    expect(line).toMatchObject({ status: 200, owner: 'a' });
    expect(line.retries).toBeGreaterThanOrEqual(2);
    expect(line.waitsMs.owner).toBeGreaterThan(0);
    expect(line.waitsMs.owner).toBeLessThanOrEqual(line.ms);
  });

  test('has an alarm that the app turns down, and no read of a value that is missing', async (task) => {
    const { app, a, begin } = await context.start(task, {
      flags: ['--access-log=slow', '--slow-call-ms=3600000'],
    });
    const { staged, answer } = await begin('k');
    expect((await staged.get('nothing')).status).toBe(404);
    await staged.putAlarm('tick', { afterMs: 1, path: '/ring' });
    answer();
    const rung = await app.arrival('/ring');
    rung.answer(404);
    const line = await lineOf(a, rung.headers['shardset-request-id']);
    expect(line).toMatchObject({ kind: 'alarm', path: '/ring', status: 404, shard: 0, owner: 'a' });
    expect(linesOf(a)).toEqual([line]);
  });

  test('hides a path whose key the rules could not find', async (task) => {
    const { a } = await start(task, ['--access-log=all'], [{ path: '/{key}/doc' }]);
    const { status, body } = await send(a, '/secret;a/doc');
    expect(status).toBe(400);
    expect(await lineOf(a, body.requestId)).toMatchObject({ path: '/{path}', error: 'bad_request' });
    expect(a.sidecar.stdout).not.toContain('secret');
  });

  test('that nobody reads holds up no call, and counts the lines that it drops', async (task) => {
    const { b, key } = await start(task, ['--access-log=all']);
    b.sidecar.child.stdout.pause();
    const url = `${b.url}/v1/route/${key}/${'x'.repeat(255)}`;
    const count = Math.ceil((1.2 * MAX_UNWRITTEN_LOG_BYTES) / 600 / 16) * 16;
    const headers = { 'x-request-id': 'x'.repeat(128) };
    const caller = async () => {
      for (let made = 0; made < count / 16; made++)
        expect((await call(url, undefined, { headers })).status).toBe(200);
    };
    await Promise.all(Array.from({ length: 16 }, caller));
    b.sidecar.child.stdout.resume();
    await until('the count', () => /were dropped.*\n/.test(b.sidecar.stdout));
    expect(linesOf(b).length + b.sidecar.logs.find(({ lines }) => lines).lines).toBe(count);
  });
});

describe.concurrent('with the access log off', () => {
  test('an error has a request id, which the warning has too, with its path, shard and owner', async (task) => {
    const { set, app, a, b, key, place } = await start(task, []);
    const { answer, served } = await hold(app, a, tenant(key));
    served.response.destroy();
    const { headers, body } = await answer;
    expect(body).toMatchObject({ code: 'outcome_unknown', requestId: headers['shardset-request-id'] });
    await task.expect
      .poll(() => a.sidecar.logs.find(({ code }) => code))
      .toMatchObject({ ...place, requestId: body.requestId, path: served.url, rule: 'header X-Tenant' });
    expect(served.request.headers['shardset-request-id']).toBeUndefined();

    const { trailers } = await new Channel(set.scope, a.ingressUrl).ask('Echo', '', {
      'x-request-id': 'rpc',
    });
    expect(trailers).toMatchObject({ 'shardset-error': ['bad_request'], 'shardset-request-id': ['rpc'] });

    const client = new ShardSetClient({ url: a.url });
    task.onTestFinished(() => client.close());
    const sent = client.send(key, '/hold/sdk').catch((error) => error);
    (await app.arrival('/hold/sdk')).response.destroy();
    expect(await sent).toMatchObject({
      code: 'outcome_unknown',
      requestId: expect.stringMatching(/^[\da-f-]{36}$/),
    });
    expect([...linesOf(a), ...linesOf(b)]).toEqual([]);
  });

  test("a caller's id is kept only if it is plain text", async (task) => {
    const { a } = await start(task, []);
    const idFor = async (id) => (await send(a, '/', { 'x-request-id': id })).body.requestId;
    expect(await idFor('Root=1-67891233-abcdef')).toBe('Root=1-67891233-abcdef');
    for (const id of ['<b>"x"</b>', 'x'.repeat(129), '', ['one', 'two']])
      expect(await idFor(id)).toMatch(/^[\da-f-]{36}$/);
  });
});
