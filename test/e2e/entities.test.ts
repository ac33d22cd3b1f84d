import { beforeAll, expect, test } from 'vitest';
import { Entities, ShardSetClient, ShardSetError } from '../../client/index.js';
import { FencedStore } from '../../client/postgres/index.js';
import { SHARD_SETS } from '../../kube/resources.js';
import { call, metric, until } from '../support/http.js';
import { useManySets } from '../support/many-sets.js';
import { sql, startPostgres } from '../support/postgres.js';

const context = useManySets();
let set, a, b, url, store;
let types = 0;
const nextTurn = () => new Promise((resolve) => setImmediate(resolve));

async function addHost(name) {
  const hosted = [];
  const handler = (request, response) =>
    hosted.some((entities) => entities.handle(request, response)) || response.writeHead(404).end();
  const pod = await set.addPod(name, { handler });
  const errors = [];
  const client = new ShardSetClient({ url: pod.url, onError: (error) => errors.push(error) });
  set.scope.defer(() => client.close());
  return Object.assign(pod, { hosted, client, errors });
}

/** A new type on both pods. A message is a number to add, or the name of something to do. */
function define(overrides = {}) {
  const [type, story] = [`type${++types}`, []];
  const [entities] = [a, b].map(({ name, client, hosted }) => {
    const created = new Entities(client, {
      type,
      store,
      initial: () => ({ count: 0 }),
      start: ({ key }) => void story.push(`start ${key} on ${name}`),
      stop: ({ key }, reason) => void story.push(`${reason} ${key}`),
      async receive(entity, message) {
        const { count } = entity.state;
        await nextTurn();
        entity.state = { count: count + (typeof message === 'number' ? message : 1) };
        if (message === 'throw') throw new Error('asked to');
        if (message === 'passivate') entity.passivate();
        if (message === 'tell') entity.tell(100);
        return entity.state.count;
      },
      ...overrides,
    });
    hosted.push(created);
    return created;
  });
  return { entities, story, type };
}

async function moveAllFrom(pod) {
  await pod.client.drain();
  await set.converged([pod === a ? b : a]);
}

async function restore(pod) {
  await call(`${pod.url}/v1/drain`, undefined, { method: 'DELETE' });
  await set.converged();
}

beforeAll(async () => {
  url = await (await startPostgres(context.scope)).newUrl();
  store = new FencedStore({ url });
  context.scope.defer(() => store.close());
  set = await context.sharedSet();
  [a, b] = await Promise.all([addHost('a'), addHost('b')]);
  await set.create({ shards: 4, failover: { leaseSeconds: 300 } });
  await set.converged();
});

test.each([
  ['stored', {}],
  ['in memory', { store: undefined }],
])('an entity (%s) starts with its first message, and takes one at a time', async (_kind, overrides) => {
  const [{ entities, story }, key] = [define(overrides), await set.keyOn(b)];
  const replies = await Promise.all(Array.from({ length: 50 }, () => entities.ask(key, 1)));
  expect(replies.sort((x, y) => x - y)).toEqual(Array.from({ length: 50 }, (_, index) => index + 1));
  expect(story).toEqual([`start ${key} on b`]);
});

test('direct messages reach no entity in a shareable set', async () => {
  const shared = await context.newSet();
  const handler = (request, response) => entities.handle(request, response);
  const pod = await shared.addPod('a', { handler });
  const client = new ShardSetClient({ url: pod.url });
  shared.scope.defer(() => client.close());
  const entities = new Entities(client, {
    type: 't',
    direct: true,
    initial: () => 0,
    receive: () => 'reached',
  });
  await shared.create({ shareable: true });
  await shared.converged();
  for (let round = 0; round < 20; round++)
    await expect(entities.ask('key', 1)).rejects.toThrow('not shareable');
});

test('direct messages take no hop or go in batches, fail one by one, and count once through a handoff', async () => {
  await set.converged();
  const { entities } = define({ direct: true });
  const keys = Array.from({ length: 60 }, (_, index) => `direct${index}`);
  const routed = () => metric(a.peerUrl, 'shardset_sidecar_calls_total{kind="route"}');
  let rounds = 0;
  const askAll = async () => {
    rounds++;
    expect(await Promise.all(keys.map((key) => entities.ask(key, 1)))).toEqual(keys.map(() => rounds));
  };
  // The first messages go one by one, until the map has been read.
  await until('one batch for all', async () => {
    const before = await routed();
    await askAll();
    return (await routed()) === before + 1;
  });

  const [local, remote, other] = [await set.keyOn(a), await set.keyOn(b), await set.keyOn(b, 'other')];
  const asks = [
    [local, 'throw'],
    [remote, 'throw'],
    [other, 5],
    ['', 1],
    ['\ud800', 1],
  ];
  const outcomes = await Promise.all(
    asks.map(([key, message]) => entities.ask(key, message).catch(({ code }) => code)),
  );
  expect(outcomes).toEqual(['entity_failed', 'entity_failed', 5, 'bad_request', 'bad_request']);

  for (const pod of [a, b]) {
    let isDrained = false;
    const draining = pod.client.drain().then(() => (isDrained = true));
    while (!isDrained) await askAll();
    await draining;
    await call(`${pod.url}/v1/drain`, undefined, { method: 'DELETE' });
    await Promise.all([askAll(), set.converged()]);
  }
});

test('a handoff runs the stop hook, and the new owner has its last change', async () => {
  const stop = (entity, reason) => void (reason === 'released' && (entity.state.count += 1000));
  const [{ entities, story }, key] = [define({ stop }), await set.keyOn(a)];
  expect(await entities.ask(key, 5, { idempotencyKey: 'once' })).toBe(5);
  await moveAllFrom(a);
  await expect(entities.ask(key, 6, { idempotencyKey: 'once' })).rejects.toMatchObject({
    code: 'idempotency_mismatch',
    status: 422,
  });
  expect(await entities.ask(key, 0)).toBe(1005);
  expect(story).toEqual([`start ${key} on a`, `start ${key} on b`]);
  await restore(a);
});

test('a repeat after a move gets the first reply from the store, and changes nothing', async () => {
  const [{ entities }, key] = [define(), await set.keyOn(a)];
  await entities.ask(key, 5, { idempotencyKey: 'once' });
  await entities.ask(key, 1);
  await moveAllFrom(a);
  expect(await entities.ask(key, 5, { idempotencyKey: 'once' })).toBe(5);
  expect(await entities.ask(key, 0)).toBe(6);
  await restore(a);
});

test('ask repeats a message whose commit was in doubt, and it counts once', async () => {
  let doubts = 0;
  const doubting = {
    async claim(claim) {
      const shard = await store.claim(claim);
      const save = shard.save.bind(shard);
      shard.save = (...change) =>
        save(...change).then(
          () => doubts++ === 0 && Promise.reject(new ShardSetError('outcome_unknown', 'staged')),
        );
      return shard;
    },
  };
  const { entities } = define({ store: doubting });
  expect(await entities.ask('k', 1, { idempotencyKey: 'i' })).toBe(1);
  expect(await entities.ask('k', 0)).toBe(1);
  expect(doubts).toBe(1);
});

test.each([
  ['idle', { idleMs: 1 }, () => 1],
  ['evicted', { maxActive: 1 }, () => 1],
  ['passivated', {}, (index) => (index % 2 === 0 ? 'passivate' : 1)],
])('no message is lost while entities are %s', async (reason, overrides, messageAt) => {
  const { entities, story } = define(overrides);
  const keys = [await set.keyOn(b, 'x'), await set.keyOn(b, 'y')];
  const send = async (key) => {
    for (let index = 0; index < 10; index++) await entities.ask(key, messageAt(index));
  };
  await Promise.all([...keys, ...keys, ...keys].map(send));
  await expect.poll(() => story.some((line) => line.startsWith(reason))).toBe(true);
  expect(await Promise.all(keys.map((key) => entities.ask(key, 0)))).toEqual([30, 30]);
  const lives = story
    .filter((line) => line.includes(keys[0]))
    .map((line) => (line.startsWith('start') ? '(' : ')'));
  expect(lives.join('')).toMatch(/^(\(\))*\(?$/);
});

test('a message that arrives during the stop hook goes to the next life', async () => {
  let finishStop;
  const { entities } = define({
    stop: (_entity, reason) => reason === 'passivated' && new Promise((resolve) => (finishStop = resolve)),
  });
  await entities.ask('k', 'passivate');
  await expect.poll(() => finishStop).toBeDefined();
  const arrivals = [a, b].map(
    ({ server }) => new Promise((resolve) => server.server.once('request', resolve)),
  );
  const waiting = entities.ask('k', 1);
  await Promise.race(arrivals);
  finishStop();
  expect(await waiting).toBe(2);
});

test('an entity that throws loses its uncommitted change, and can tell itself a message', async () => {
  const { entities, story } = define();
  await entities.ask('k', 1);
  await expect(entities.ask('k', 'throw')).rejects.toMatchObject({
    code: 'entity_failed',
    class: 'permanent',
  });
  expect(await entities.ask('k', 'tell')).toBe(2);
  expect(await entities.ask('k', 0)).toBe(102);
  expect(story[1]).toBe('crashed k');
  expect([...a.errors, ...b.errors].map(({ cause }) => cause?.message)).toContain('asked to');
});

test('a fenced-out owner acknowledges nothing', async () => {
  const { entities, type } = define();
  await entities.ask('k', 1);
  await sql(url, 'UPDATE shardset_fences SET epoch = epoch + 1 WHERE scope = $1', [type]);
  await expect(entities.ask('k', 1)).rejects.toMatchObject({ code: 'outcome_unknown' });
  expect(await sql(url, 'SELECT state FROM shardset_states WHERE scope = $1', [type])).toEqual([
    { state: { count: 1 } },
  ]);
});

test('bad messages are refused before any entity starts', async () => {
  const { entities, story } = define();
  expect((await a.client.send('k', entities.path, { body: '{' })).json().detail).toContain('not valid JSON');
  expect((await a.client.send('k', entities.path, { json: 'x'.repeat(2_000_000) })).json().code).toBe(
    'too_large',
  );
  expect((await call(a.server.url + entities.path, '1')).status).toBe(400);
  expect(story).toEqual([]);
});

test('a remembered entity that crashes restarts unasked, after longer and longer pauses', async () => {
  const startedAtMs = [];
  const start = () => {
    if (startedAtMs.push(performance.now()) < 6) throw new Error('not yet');
  };
  const { entities } = define({ remember: true, start });
  await expect(entities.ask('k', 1)).rejects.toMatchObject({ code: 'entity_failed' });
  await expect.poll(() => startedAtMs).toHaveLength(6);
  // A lower bound, which a slow machine cannot break.
  expect(startedAtMs[5] - startedAtMs[4]).toBeGreaterThan(390);
});

test('a message does not wait for the pause after a crash', async () => {
  // The pauses would add up to more time than the test has.
  let failures = 0;
  const start = () => {
    if (failures++ < 40) throw new Error('not yet');
  };
  const { entities } = define({ remember: true, start });
  const ask = () => entities.ask('k', 1).catch(({ code }) => code);
  const together = await Promise.all(Array.from({ length: 20 }, ask));
  let last;
  do last = await ask();
  while (last === 'entity_failed');
  expect({ together: new Set(together), last }).toEqual({ together: new Set(['entity_failed']), last: 1 });
});

test('remembered entities restart on the new owner unasked, also under another shard count, until they passivate', async () => {
  const { entities, story } = define({ remember: true, idleMs: 1, maxActive: 1 });
  const keys = await Promise.all(['w', 'x', 'y', 'z'].map((prefix) => set.keyOn(a, prefix)));
  const [forgotten, ...kept] = keys;
  for (const key of kept) await entities.ask(key, 1);
  await entities.ask(forgotten, 'passivate');
  await expect.poll(() => story).toContain(`passivated ${forgotten}`);
  expect(story.splice(0)).toHaveLength(5);

  await moveAllFrom(a);
  await expect
    .poll(() => story.toSorted())
    .toEqual(kept.flatMap((key) => [`released ${key}`, `start ${key} on b`]).sort());
  await restore(a);

  const active = () =>
    story.reduce((count, line) => count + (line.startsWith('start') ? 1 : -1), kept.length);
  // Or those that are still on their way back would pass for stopped.
  await expect.poll(active).toBe(kept.length);
  await set.client.delete(SHARD_SETS, { metadata: set.ref });
  await expect.poll(active).toBe(0);
  story.length = 0;
  await set.create({ shards: 7 });
  await set.converged();
  const owners = await Promise.all(
    kept.map(async (key) => `start ${key} on ${(await a.client.locate(key)).owner.pod}`),
  );
  await expect.poll(() => story.toSorted()).toEqual(owners);
});
