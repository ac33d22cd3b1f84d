import { text } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, test, vi } from 'vitest';
import { call } from '../support/http.js';
import { beginDrain, drain, keysOn, PATIENT, useManySets } from '../support/many-sets.js';
import { ScriptedApp } from '../support/scripted-app.js';
import { beginAnswer, downloadThroughTermination, EVENT_STREAM, holdCall, read } from '../support/streams.js';

vi.setConfig({ maxConcurrency: 7 });
const context = useManySets();

const PIECE = 'data: token\n\n';
const STREAMED = [
  { method: 'POST', headers: EVENT_STREAM },
  { method: 'POST', headers: { 'content-type': 'application/x-ndjson' } },
  { method: 'GET', headers: { 'content-type': 'text/plain' } },
];

/** The owner has a shard for each kind of streamed answer. */
async function twoPods(task, spec, ownerOptions) {
  const [set, app] = [await context.setFor(task), new ScriptedApp()];
  const [owner, peer] = await Promise.all([
    set.addPod('owner', { handler: app.handlerFor('owner'), ...ownerOptions }),
    set.addPod('peer', { handler: app.handlerFor('peer') }),
  ]);
  await set.create({ shards: 2 * STREAMED.length, ...PATIENT, ...spec });
  await set.converged();
  return { set, app, owner, peer, keys: await keysOn(owner, STREAMED.length) };
}

/** An answer that gets a piece every 100 ms, until `finish` is called. That returns all that was sent. */
async function keepStreaming(app, from, key, kind) {
  const { message, writer, served } = await beginAnswer(app, from, key, { ...kind, first: PIECE });
  let sent = PIECE;
  const timer = setInterval(() => {
    writer.write(PIECE);
    sent += PIECE;
  }, 100);
  writer.on('close', () => clearInterval(timer));
  const finish = () => {
    clearInterval(timer);
    writer.end();
    return sent;
  };
  return { reader: read(message), served, finish };
}

/** Every kind of streamed answer, by way of the owner's own sidecar and of a peer's. */
const streamAll = ({ app, owner, peer, keys }) =>
  Promise.all(
    [owner, peer].flatMap((from) =>
      STREAMED.map((kind, index) => keepStreaming(app, from, keys[index], kind)),
    ),
  );

describe.concurrent("when its owner's pod is terminated", () => {
  test.for([
    ['a peer', 'is slow'],
    ['a peer', 'pauses'],
    ['its own pod', 'pauses'],
  ])('a download from %s arrives whole, though its reader %s', async ([where, reader], task) => {
    const { set, app, owner, peer, keys } = await twoPods(task);
    const { sent, received, code } = await downloadThroughTermination({
      app,
      set,
      owner,
      from: where === 'a peer' ? peer : owner,
      key: keys[0],
      pauses: reader === 'pauses',
    });
    task.expect(received).toEqual(sent);
    task.expect(code).toBe(0);
  });
});

describe.concurrent('when its owner is frozen and has left the status', () => {
  test('a call that waits for its answer, or for the rest of it, still ends', async (task) => {
    const { expect } = task;
    const { set, app, owner, peer, keys } = await twoPods(task, { failover: { leaseSeconds: 8 } });
    const unanswered = await holdCall(app, peer, keys[0]);
    const halves = await Promise.all(
      [{ 'content-length': 8 }, {}].map((headers) =>
        beginAnswer(app, peer, keys[0], { headers, first: 'half' }),
      ),
    );
    const readers = halves.map(({ message }) => read(message));
    await expect.poll(() => readers.map(({ text }) => text)).toEqual(['half', 'half']);

    owner.sidecar.signal('SIGSTOP');
    await expect.poll(async () => (await set.status()).members.map(({ pod }) => pod)).toEqual(['peer']);
    expect(JSON.parse(await text(await unanswered.response)).code).toBe('outcome_unknown');
    for (const { ended } of readers) expect(await ended).toEqual({ text: 'half', isComplete: false });
    expect(app.callsTo(unanswered.path)).toHaveLength(1);
  });
});

describe.concurrent('during a drain', () => {
  test.for(['its own pod', 'a peer'])(
    'a streamed answer from %s goes on to its end, and only then does its shard move',
    async (where, task) => {
      const { expect } = task;
      const { app, owner, peer, keys } = await twoPods(task);
      const from = where === 'a peer' ? peer : owner;
      const streams = await Promise.all(
        STREAMED.map((kind, index) => keepStreaming(app, from, keys[index], kind)),
      );
      const shardsMoved = async () => (await peer.heldShards()).length - STREAMED.length;

      const { drained } = await beginDrain(owner);
      // No brief grace period would last this long.
      await sleep(3000);
      for (const [index, { reader, served, finish }] of streams.entries()) {
        expect(served.closed).toBe(false);
        expect(await shardsMoved()).toEqual(index);
        const next = async () => (await call(`${from.url}/v1/route/${keys[index]}/next`, '')).body.pod;
        expect(await next()).toBe('owner');
        const sent = finish();
        expect(await reader.ended).toEqual({ text: sent, isComplete: true });
        expect(await next()).toBe('peer');
      }
      expect((await drained).body).toEqual({ drained: true });
    },
  );

  test.for([
    ['timeoutSeconds', { timeoutSeconds: 4 }, 4],
    ['a shorter streamSeconds', { timeoutSeconds: 300, streamSeconds: 3 }, 3],
    ['timeoutSeconds, though streamSeconds is longer', { timeoutSeconds: 4, streamSeconds: 300 }, 4],
  ])('an endless answer is broken off at %s', async ([, handoff, seconds], task) => {
    const { expect } = task;
    const pods = await twoPods(task, { handoff });
    const streams = await streamAll(pods);
    const startMs = performance.now();
    const drained = drain(pods.owner);
    const ends = await Promise.all(
      streams.map(async ({ reader }) => ({ ...(await reader.ended), afterMs: performance.now() - startMs })),
    );
    for (const { isComplete, afterMs } of ends) {
      expect(isComplete).toBe(false);
      // The sidecar may keep a little of the time for the release itself.
      expect(afterMs).toBeGreaterThan(seconds * 750);
    }
    await expect.poll(() => streams.every(({ served }) => served.closed)).toBe(true);
    expect((await drained).body).toEqual({ drained: true });
    await pods.set.converged([pods.peer]);
  });

  test('streamSeconds: 0 waits for no streamed answer, and for every answer of known length', async (task) => {
    const { expect } = task;
    const pods = await twoPods(task, { handoff: { timeoutSeconds: 300, streamSeconds: 0 } });
    const { app, owner, peer, keys } = pods;
    const streams = await streamAll(pods);
    const sized = await Promise.all(
      [owner, peer].map((from) =>
        beginAnswer(app, from, keys[0], { headers: { 'content-length': 8 }, first: 'half' }),
      ),
    );
    const late = await holdCall(app, peer, keys[0]);

    const drained = drain(owner);
    // The first key's shard is in service for its other calls, so its streams have no reason to end yet.
    const others = streams.filter((_, index) => index % keys.length > 0);
    for (const { reader } of others) expect((await reader.ended).isComplete).toBe(false);
    // An answer that begins after the limit would otherwise hold the shard.
    late.served.response.write(PIECE);
    for (const { message, writer } of sized) {
      writer.end('done');
      expect(await read(message).ended).toEqual({ text: 'halfdone', isComplete: true });
    }
    await expect.poll(() => late.served.closed).toBe(true);
    for (const { reader } of streams) expect((await reader.ended).isComplete).toBe(false);
    expect((await drained).body).toEqual({ drained: true });
  });

  test.for([
    ['without streamSeconds', { timeoutSeconds: 6 }],
    ['with streamSeconds', { timeoutSeconds: 300, streamSeconds: 1 }],
  ])('an endless answer leaves an attached app the time to release, %s', async ([, handoff], task) => {
    const { expect } = task;
    const pods = await twoPods(task, { handoff }, { app: 'attached' });
    const { owner } = pods;
    const eventsOf = (wanted) => owner.events.filter(({ type }) => type === wanted);
    await expect.poll(() => eventsOf('snapshot')).toHaveLength(1);
    const streams = await streamAll(pods);
    owner.events.length = 0;

    await drain(owner);
    await expect.poll(() => eventsOf('lost')).toHaveLength(STREAMED.length);
    expect(eventsOf('releasing')).toHaveLength(STREAMED.length);
    expect(eventsOf('lost').map(({ reason }) => reason)).toEqual(STREAMED.map(() => 'released'));
    for (const { reader } of streams) expect((await reader.ended).isComplete).toBe(false);
  });
});
