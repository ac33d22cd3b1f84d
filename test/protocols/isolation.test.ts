import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:net';
import { Agent } from 'undici';
import { beforeAll, beforeEach, describe, expect, onTestFinished, test } from 'vitest';
import { DEFAULT_HEAP_MIB, nodeOptionsFor } from '../../cli/inject/rules/sidecar.js';
import { REPLAY_LIMITS } from '../../core/routing/replays.js';
import { call, metric } from '../support/http.js';
import { keysOn, PATIENT, stallDrain, undrain, useManySets } from '../support/many-sets.js';
import { Pile } from '../support/pile.js';
import { SHARDSET } from '../support/processes.js';
import { ScriptedApp } from '../support/scripted-app.js';
import { newHoldPath } from '../support/streams.js';

const MAX_CALLS = 60;
const BUFFER_CALLS = 20;
const BUFFER_BYTES = 2_000_000;
const SMALL_FLAGS = [
  `--max-calls=${MAX_CALLS}`,
  `--buffer-calls=${BUFFER_CALLS}`,
  `--buffer-bytes=${BUFFER_BYTES}`,
];
/** For a sender whose waiting calls run out of bytes before they run out of places. */
const FEW_BYTES = 400_000;
const FEW_BYTES_FLAGS = [`--max-calls=${MAX_CALLS}`, `--buffer-bytes=${FEW_BYTES}`];
const OVERLOADED = '503 overloaded';

const context = useManySets();
const app = new ScriptedApp();

async function startPods(set, names, options, spec) {
  const pods = await Promise.all(
    names.map((name) => set.addPod(name, { handler: app.handlerFor(name), ...options })),
  );
  await set.create({ shards: 4 * names.length, ...PATIENT, ...spec });
  await set.converged();
  return pods;
}

function newPile() {
  const pile = new Pile(app);
  onTestFinished(() => pile.release());
  return pile;
}

const keyOn = async (pod) => (await keysOn(pod, 1))[0];
const toKey = (from, key, more) => ({ from, to: `/v1/route/${key}`, ...more });
const gauge = (pod, name) => metric(pod.peerUrl, `shardset_sidecar_${name}`);
const send = ({ from, to, headers, body = '' }, path = '/') =>
  call(from.url + to + path, body, { headers, reset: true });

/** The pod that answered, or why none did. */
async function servedBy(target) {
  const { body } = await send(target);
  return body.pod ?? body.detail;
}

/** Piles calls on many keys of a pod, so that no key's share is what stops them. */
async function pileOnPod(senders, pod, count = MAX_CALLS + 10) {
  const [pile, keys] = [newPile(), await keysOn(pod, 16)];
  await pile.add(count, (index) => toKey(senders[index % senders.length], keys[index % keys.length]));
  return pile;
}

async function expectServed(from, pods) {
  for (const pod of pods) expect(await servedBy(toKey(from, await keyOn(pod)))).toBe(pod.name);
}

/** All that the pile did not take was refused, and what it took is within these fractions of the budget. */
function expectShare(pile, budget, [least, most]) {
  expect([...new Set(pile.outcomes)]).toEqual([OVERLOADED]);
  expect.soft(pile.size / budget).toBeGreaterThanOrEqual(least);
  expect.soft(pile.size / budget).toBeLessThanOrEqual(most);
}
const POD_SHARE = [0.6, 0.7];
const KEY_SHARE = [0.45, 0.55];
const A_PART = [0.25, 0.9];

async function expectAllAnswered(pile) {
  const { size } = pile;
  await pile.release();
  expect(pile.outcomes.filter((outcome) => outcome === '200')).toHaveLength(size);
}

describe('with small budgets', () => {
  let set, sender, slow, slower, healthy;

  beforeAll(async () => {
    set = await context.sharedSet();
    const names = ['sender', 'slow', 'slower', 'healthy'];
    [sender, slow, slower, healthy] = await startPods(set, names, { flags: SMALL_FLAGS });
  });

  async function expectSenderWorks() {
    await expectServed(sender, [healthy, sender]);
    await expectServed(healthy, [sender]);
  }

  test('a slow pod takes two thirds of the calls, and all its room comes back', async () => {
    const pile = await pileOnPod([sender], slow);
    expectShare(pile, MAX_CALLS, POD_SHARE);
    await expectSenderWorks();
    const { size } = pile;
    await expectAllAnswered(pile);
    expect((await pileOnPod([sender], slow)).size).toBe(size);
  });

  test('a second slow pod takes less, and the others are still served', async () => {
    const first = await pileOnPod([sender], slow);
    const second = await pileOnPod([sender], slower);
    expectShare(second, MAX_CALLS - first.size, [0.5, 0.75]);
    await expectSenderWorks();
    for (const pile of [first, second]) await expectAllAnswered(pile);
  });

  test('room comes back when the callers hang up', async () => {
    const pile = await pileOnPod([sender], slow);
    await pile.hangUp();
    await expect.poll(() => app.callsTo(pile.path).every(({ closed }) => closed)).toBe(true);
    expectShare(await pileOnPod([sender], slow), MAX_CALLS, POD_SHARE);
  });

  test('a frozen pod takes no more than a slow one', async () => {
    const [pile, keys] = [newPile(), await keysOn(slow, 16)];
    await expectServed(sender, [slow]);
    slow.sidecar.signal('SIGSTOP');
    onTestFinished(() => slow.sidecar.signal('SIGCONT'));
    const callFor = (index) => toKey(sender, keys[index % keys.length]);
    await pile.add(MAX_CALLS + 10, callFor, () => MAX_CALLS);
    await pile.topUp(callFor(0));
    expectShare(pile, MAX_CALLS, POD_SHARE);
    await expectSenderWorks();
    slow.sidecar.signal('SIGCONT');
    await expectAllAnswered(pile);
  });

  test.each([
    ['its own', () => [sender]],
    ["peers'", () => [healthy, slower]],
  ])('a pod whose app is slow under %s calls goes on calling its peers', async (_whose, senders) => {
    const pile = await pileOnPod(senders(), sender);
    expectShare(pile, MAX_CALLS, POD_SHARE);
    await expectServed(sender, [healthy]);
    await expectAllAnswered(pile);
  });

  test('a guard that never answers leaves room for routed calls', async () => {
    const [pile, sockets] = [newPile(), []];
    const hung = createServer((socket) => sockets.push(socket.on('error', () => undefined).resume()));
    await once(hung.listen(0, '127.0.0.1'), 'listening');
    onTestFinished(() => {
      for (const socket of sockets) socket.destroy();
      hung.close();
    });
    const token = await sender.token((await sender.heldShards())[0].shard);
    const callFor = (index) => ({
      from: sender,
      to: `/v1/guarded/127.0.0.1:${hung.address().port}`,
      headers: { 'shardset-machine': `machine-${index}`, 'shardset-token': token },
    });
    await pile.add(MAX_CALLS + 10, callFor, () => MAX_CALLS);
    await pile.topUp(callFor(0));
    expectShare(pile, MAX_CALLS, POD_SHARE);
    await expectSenderWorks();
  });

  test.each([
    ['one peer', () => [sender]],
    ['its own pod', () => [slow]],
    ['several pods', () => [sender, healthy, slow]],
  ])('one key takes half of the calls, when they come from %s', async (_from, chooseSenders) => {
    const [pile, senders, [key, otherKey]] = [newPile(), chooseSenders(), await keysOn(slow, 2)];
    await pile.add(MAX_CALLS + 10, (index) => toKey(senders[index % senders.length], key));
    expectShare(pile, MAX_CALLS, KEY_SHARE);
    for (const from of senders) expect(await servedBy(toKey(from, otherKey))).toBe('slow');
    await expectAllAnswered(pile);
    expect(await servedBy(toKey(senders[0], key))).toBe('slow');
  });

  const withLargeBody = (key, bytes) =>
    toKey(sender, key, { headers: { 'idempotency-key': randomUUID() }, body: Buffer.alloc(bytes) });

  test.each([
    ['places', 70_000, BUFFER_CALLS],
    ['bytes', 200_000, BUFFER_BYTES / 200_000],
  ])("one key's large held bodies leave %s for another's", async (_what, bytes, room) => {
    const [pile, [key, otherKey]] = [newPile(), await keysOn(slow, 2)];
    await pile.add(room + 5, () => withLargeBody(key, bytes));
    expectShare(pile, room, A_PART);
    expect(await servedBy(withLargeBody(otherKey, 70_000))).toBe('slow');
    await expectAllAnswered(pile);
    expect(await servedBy(withLargeBody(key, bytes))).toBe('slow');
  });

  test("one pod's large held bodies leave room for another's", async () => {
    const [pile, keys] = [newPile(), await keysOn(slow, BUFFER_CALLS + 5)];
    await pile.add(keys.length, (index) => withLargeBody(keys[index], 70_000));
    expectShare(pile, BUFFER_CALLS, A_PART);
    expect(await servedBy(withLargeBody(await keyOn(healthy), 70_000))).toBe('healthy');
    await expectAllAnswered(pile);
  });

  test("calls that wait at one machine's gate leave room at another's", async () => {
    const [{ shard }] = await sender.heldShards();
    const guarded = async (machine) => ({
      from: sender,
      to: `/v1/guarded/${new URL(slow.peerUrl).host}`,
      headers: { 'shardset-machine': machine, 'shardset-token': await sender.token(shard) },
    });
    const [pile, other, busy] = [newPile(), newPile(), await guarded('busy')];
    const taken = async () => pile.atApp + other.atApp + (await gauge(slow, 'queued_calls'));
    await pile.add(BUFFER_CALLS + 5, () => busy, taken);
    expectShare(pile, BUFFER_CALLS + 1, A_PART);

    for (const target of [await guarded('other'), await guarded('other')]) {
      await other.add(
        1,
        () => target,
        async () => (await taken()) - pile.size,
      );
    }
    expect(other.outcomes).toEqual([]);
    await expectServed(sender, [slow]);
    await expectAllAnswered(other);
    await pile.release();
    expect(await servedBy(await guarded('busy'))).toBe('slow');
  });

  describe("one key's idempotent calls do not push out another key's record", () => {
    async function expectRecordOutlives(floodKey) {
      const [key, otherKey] = await keysOn(slow, 2);
      const kept = toKey(sender, otherKey, { headers: { 'idempotency-key': randomUUID() } });
      const first = await send(kept);
      await floodKey(key);
      expect(await send(kept)).toMatchObject({
        headers: { 'shardset-replayed': 'true' },
        body: { number: first.body.number },
      });
    }

    test('by their bytes', () =>
      expectRecordOutlives(async (key) => {
        const body = Buffer.alloc(1_000_000);
        for (let bytes = 0; bytes <= REPLAY_LIMITS.bytes; bytes += body.length) {
          const path = newHoldPath();
          const answer = send(toKey(sender, key, { headers: { 'idempotency-key': path } }), path);
          (await app.arrival(path)).response.end(body);
          expect((await answer).status).toBe(200);
        }
      }));

    test('by their number', () =>
      expectRecordOutlives(async (key) => {
        const dispatcher = new Agent();
        onTestFinished(() => dispatcher.close());
        const statuses = new Set();
        let left = REPLAY_LIMITS.entries + 1;
        const caller = async () => {
          while (left-- > 0) {
            const headers = { 'idempotency-key': `flood-${left}` };
            statuses.add((await call(`${slow.url}/v1/route/${key}/`, '', { headers, dispatcher })).status);
          }
        };
        await Promise.all(Array.from({ length: 16 }, caller));
        expect([...statuses]).toEqual([200]);
        // The app's list is searched at every wait.
        app.calls.length = 0;
      }));
  });

  describe('while shards have no owner', () => {
    beforeEach(() => set.converged());

    /** Returns the function that lets the pod's shards go. */
    async function stallHandoff(pod) {
      const { length } = await pod.heldShards();
      const finish = await stallDrain(pod);
      onTestFinished(async () => {
        await finish();
        await undrain(pod);
      });
      const seenBySender = async () =>
        (await call(`${sender.url}/v1/assignments`)).body.members.find((row) => row.pod === pod.name);
      await expect.poll(async () => (await seenBySender()).releasing).toHaveLength(length);
      return finish;
    }

    async function expectRoomToWait(from, pile, otherKey, body, finishers) {
      const other = newPile();
      const taken = async () => (await gauge(from, 'buffered_calls')) - pile.size;
      await other.add(1, () => toKey(from, otherKey, { body }), taken);
      expect(other.outcomes).toEqual([]);
      await Promise.all(finishers.map((finish) => finish()));
      for (const each of [pile, other]) await expectAllAnswered(each);
    }

    test.each([
      ['places', 0, BUFFER_CALLS],
      ['bytes', 20_000, FEW_BYTES / 20_000],
    ])("the calls that wait for one key leave %s for another's", async (what, bytes, room) => {
      const from = what === 'bytes' ? await set.addProxy('few-bytes', { flags: FEW_BYTES_FLAGS }) : sender;
      const [pile, [key, otherKey], body] = [newPile(), await keysOn(slow, 2), Buffer.alloc(bytes)];
      const finish = await stallHandoff(slow);
      await pile.add(
        room + 5,
        () => toKey(from, key, { body }),
        () => gauge(from, 'buffered_calls'),
      );
      expectShare(pile, room, A_PART);
      await expectRoomToWait(from, pile, otherKey, body, [finish]);
    });

    test("the calls that wait for one pod's shards leave room for another's", async () => {
      const [pile, keys, otherKey] = [newPile(), await keysOn(slow, BUFFER_CALLS + 5), await keyOn(slower)];
      const finishers = [await stallHandoff(slow), await stallHandoff(slower)];
      await pile.add(
        keys.length,
        (index) => toKey(sender, keys[index]),
        () => gauge(sender, 'buffered_calls'),
      );
      expectShare(pile, BUFFER_CALLS, A_PART);
      await expectRoomToWait(sender, pile, otherKey, undefined, finishers);
    });
  });
});

describe('in an ordered set', () => {
  let owner, other, fewBytes;

  beforeAll(async () => {
    const set = await context.sharedSet();
    [[owner, other], fewBytes] = await Promise.all([
      startPods(set, ['owner', 'other'], { flags: SMALL_FLAGS }, { routing: { ordered: true } }),
      set.addProxy('few-bytes', { flags: FEW_BYTES_FLAGS }),
    ]);
    await expectServed(fewBytes, [owner]);
  });

  /** Each key has one call at the app, and the rest wait at their sender. */
  async function pileInOrder(from, keys, count, body) {
    const [pile, before] = [newPile(), await gauge(from, 'queued_calls')];
    const taken = async () => pile.atApp + (await gauge(from, 'queued_calls')) - before;
    await pile.add(count, (index) => toKey(from, keys[index % keys.length], { body }), taken);
    return pile;
  }

  test.each([
    ['places', 'a peer', () => other, 0, BUFFER_CALLS],
    ['places', 'its own pod', () => owner, 0, BUFFER_CALLS],
    ['bytes', 'a peer', () => fewBytes, 20_000, FEW_BYTES / 20_000],
  ])("one key's queue leaves %s for another's, at %s", async (_what, _where, from, bytes, room) => {
    const [[key, otherKey], body] = [await keysOn(owner, 2), Buffer.alloc(bytes)];
    const pile = await pileInOrder(from(), [key], room + 5, body);
    expectShare(pile, room + 1, A_PART);
    const second = await pileInOrder(from(), [otherKey], 2, body);
    expect(second.outcomes).toEqual([]);
    for (const each of [second, pile]) await expectAllAnswered(each);
  });

  test("one pod's queues leave room for another's", async () => {
    const keys = await keysOn(owner, 4);
    const pile = await pileInOrder(other, keys, BUFFER_CALLS + 10);
    expectShare(pile, BUFFER_CALLS + keys.length, A_PART);
    const second = await pileInOrder(other, [await keyOn(other)], 2);
    expect(second.outcomes).toEqual([]);
    for (const each of [second, pile]) await expectAllAnswered(each);
  });
});

test("with the image's heap, 2,400 calls to a slow pod leave room for the other pods", async (task) => {
  const set = await context.setFor(task);
  const shardset = [process.execPath, ...nodeOptionsFor(DEFAULT_HEAP_MIB).split(' '), SHARDSET[1]];
  const [sender, slow, healthy] = await startPods(set, ['sender', 'slow', 'healthy'], { shardset });
  const pile = await pileOnPod([sender], slow, 2400);
  expect.soft(pile.size / 2400).toBeLessThanOrEqual(POD_SHARE[1]);
  await expectServed(sender, [healthy, sender]);
  await expectServed(healthy, [sender]);
  expectShare(pile, 2400, POD_SHARE);
  await expectAllAnswered(pile);
  await expectServed(sender, [slow]);
});
