// gRPC calls while shards move, and while apps and sidecars stop.
import { describe, expect, test } from 'vitest';
import { Channel, GrpcApp, nextText } from '../support/grpc.js';
import { call, metric } from '../support/http.js';
import { beginDrain, useManySets } from '../support/many-sets.js';

const context = useManySets();

/** Pods with gRPC apps, and a channel to a proxy-only sender for a key of the first pod. */
async function grpcSet(names, spec = {}) {
  const [set, app] = [await context.newSet(), new GrpcApp()];
  const [sender, pods] = await Promise.all([
    set.addProxy('sender'),
    Promise.all(names.map((name) => app.addPod(set, name))),
  ]);
  await set.create({ shards: 4, failover: { leaseSeconds: 300 }, handoff: { timeoutSeconds: 300 }, ...spec });
  await set.converged();
  const fields = { 'shardset-key': await set.keyOn(pods[0]) };
  const channel = new Channel(set.scope, sender.url, fields);
  expect(await channel.ask('Who')).toMatchObject({ status: 'OK', text: names[0] });
  const waiting = () => metric(sender.peerUrl, 'shardset_sidecar_buffered_calls');
  return { set, app, pods, sender, fields, channel, waiting };
}

const drain = async (pod) => (await call(`${pod.url}/v1/drain`, '')).body.drained;
const undrain = (pod) => call(`${pod.url}/v1/drain`, undefined, { method: 'DELETE' });

/** A two-way stream whose answer has begun. The app sends back what it gets, and ends when the caller does. */
async function openEcho(app, channel) {
  const chat = channel.open('Chat');
  const { stream } = await app.arrival(chat);
  stream.pipe(stream);
  const say = (text) => {
    chat.stream.write(text);
    return nextText(chat.stream);
  };
  expect(await say('hello')).toBe('hello');
  const finish = async () => {
    chat.stream.end().resume();
    return (await chat.ended).status;
  };
  return { chat, served: stream, say, finish };
}

describe('a drain', () => {
  test('waits for open streams and their nested calls, and holds new calls for the next owner', async () => {
    const { set, app, pods, fields, channel, waiting } = await grpcSet(['a', 'b']);
    const own = new Channel(set.scope, pods[0].url, fields);
    const echoes = [await openEcho(app, channel), await openEcho(app, own)];
    const attached = new AbortController();
    await fetch(`${pods[0].url}/v1/events`, { signal: attached.signal });
    const { drained } = await beginDrain(pods[0]);
    expect(await channel.ask('Who')).toMatchObject({ status: 'OK', text: 'a' });

    const [chain] = echoes[0].served.metadata.get('shardset-chain');
    expect(await own.ask('Who', '', { 'shardset-chain': chain })).toMatchObject({ status: 'OK', text: 'a' });
    for (const { say, finish } of echoes) {
      expect(await say('still here')).toBe('still here');
      expect(await finish()).toBe('OK');
    }
    const [unary, chat] = [channel.open('Who'), channel.open('Chat')];
    chat.stream.write('early');
    await expect.poll(waiting).toBe(2);
    attached.abort();
    expect((await drained).body.drained).toBe(true);
    expect((await unary.ended).text).toBe('b');
    const moved = await app.arrival(chat);
    expect(moved.pod).toBe('b');
    expect(await nextText(moved.stream)).toBe('early');
  });

  test.each([{ timeoutSeconds: 1 }, { timeoutSeconds: 300, streamSeconds: 1 }])(
    'ends a stream that outlasts %j with UNAVAILABLE',
    async (handoff) => {
      const { set, app, pods, fields, channel } = await grpcSet(['a', 'b'], { handoff });
      const channels = [channel, new Channel(set.scope, pods[0].url, fields)];
      const echoes = await Promise.all(channels.map((each) => openEcho(app, each)));
      expect(await drain(pods[0])).toBe(true);
      for (const { chat, served } of echoes) {
        chat.stream.resume();
        expect((await chat.ended).status).toBe('UNAVAILABLE');
        await expect.poll(() => served.cancelled).toBe(true);
      }
      for (const each of channels) expect((await each.ask('Who')).text).toBe('b');
    },
  );
});

test('the wait for an owner counts against a deadline, and a call that has ended is never delivered', async () => {
  const { app, pods, channel, waiting } = await grpcSet(['a']);
  await drain(pods[0]);
  const TIMEOUT_MS = 600_000;
  const within = (ms) => channel.open('Who', '', {}, { deadline: Date.now() + ms });
  const [patient, cancelled] = [within(TIMEOUT_MS), within(TIMEOUT_MS)];
  await expect.poll(waiting).toBe(2);
  const waitingSinceMs = Date.now();
  cancelled.stream.cancel();
  const hasty = within(500);
  expect((await hasty.ended).status).toBe('DEADLINE_EXCEEDED');
  await expect.poll(waiting).toBe(1);

  const waitedMs = Date.now() - waitingSinceMs;
  await undrain(pods[0]);
  expect((await patient.ended).status).toBe('OK');
  expect(app.arrivalsOf(patient)[0].timeLeftMs).toBeLessThanOrEqual(TIMEOUT_MS - waitedMs);
  expect([hasty, cancelled].flatMap((each) => app.arrivalsOf(each))).toEqual([]);
});

test('an app that restarts gets the calls that were made meanwhile', async () => {
  const { set, app, pods, channel, waiting } = await grpcSet(['a']);
  await pods[0].grpc.stop();
  const meanwhile = channel.open('Who');
  await expect.poll(waiting).toBe(1);
  await app.serve(set.scope, 'a again', { port: pods[0].grpc.port });
  expect(await meanwhile.ended).toMatchObject({ status: 'OK', text: 'a again' });
});

test('a stopping sidecar finishes its calls, and exits though channels are open', async () => {
  const { set, app, sender, fields, channel } = await grpcSet(['a']);
  const idle = new Channel(set.scope, sender.url, fields);
  expect((await idle.ask('Who')).status).toBe('OK');
  const inFlight = channel.open('Unary');
  const served = await app.arrival(inFlight);
  const exited = sender.sidecar.end('SIGTERM');
  await expect.poll(async () => (await channel.ask('Who')).status).toBe('UNAVAILABLE');
  served.reply(null, 'done');
  expect((await inFlight.ended).text).toBe('done');
  expect(await exited).toBe(0);
});
