import { beforeAll, expect, test } from 'vitest';
import { commandFor } from '../support/command.js';
import { EntityPods, outcomeOf } from '../support/entity-pods.js';
import { call, statusOf, until } from '../support/http.js';
import { useManySets } from '../support/many-sets.js';

const context = useManySets();
const SHARDS = [0, 1, 2, 3];
const owners = [];
let set, pods, a;

beforeAll(async () => {
  set = await context.sharedSet();
  const keyFrom = [{ path: '/rooms/{key}' }, { query: 'room' }, { header: 'X-Room' }];
  pods = await EntityPods.start(set, {
    hash: 'explicit',
    load: { source: 'Reported' },
    ingress: { keyFrom },
  });
  ({ a } = pods);
  for (const pod of pods.all) {
    pod.plain = ({ headers }, response) =>
      response.setHeader('content-type', 'application/json').end(
        JSON.stringify({
          pod: pod.name,
          key: decodeURIComponent(headers['shardset-key']),
          shard: Number(headers['shardset-shard']),
        }),
      );
    for (const { shard } of await pod.heldShards()) owners[shard] = pod;
  }
  await until('the door', async () => (await statusOf(`${a.ingressUrl}/rooms/0`)) === 200);
});

test.each(SHARDS)('each way in takes a key of shard %i to its owner', async (shard) => {
  const owner = owners[shard];
  for (const key of [`${shard}`, `${shard}/zoë/2`]) {
    const [encoded, seen] = [encodeURIComponent(key), { pod: owner.name, key, shard }];
    expect(await a.client.locate(key)).toMatchObject({ shard, owner: { pod: owner.name } });
    expect((await a.client.send(key, '/x')).json()).toEqual(seen);
    expect((await call(`${a.url}/x`, '', { headers: { 'shardset-key': encoded } })).body).toEqual(seen);
    expect((await call(`${a.ingressUrl}/rooms/${encoded}/x`)).body).toEqual(seen);
    expect((await call(`${a.ingressUrl}/?room=${encoded}`)).body).toEqual(seen);
    expect(await owner.client.token({ key })).toMatchObject({ shard });
  }
  const byHeader = await call(a.ingressUrl, '', { headers: { 'x-room': `${shard}/a` } });
  expect(byHeader.body).toEqual({ pod: owner.name, key: `${shard}/a`, shard });
});

test.each(['alice', '4', '01/a'])('each way in refuses %s, and says what a key must be', async (key) => {
  const refusal = { code: 'bad_request', message: expect.stringContaining('SHARD is 0 to 3') };
  await expect(a.client.locate(key)).rejects.toMatchObject(refusal);
  await expect(a.client.send(key, '/x')).rejects.toMatchObject(refusal);
  await expect(a.client.token({ key })).rejects.toMatchObject(refusal);
  await expect(a.client.reportLoad([{ key, load: 1 }])).rejects.toMatchObject(refusal);
  expect(await call(`${a.ingressUrl}/?room=${key}`)).toMatchObject({
    status: 400,
    body: { detail: refusal.message },
  });
});

test.each([false, true])(
  'an entity lives once, in the shard that its key names (direct: %s)',
  async (direct) => {
    const type = pods.define({ direct });
    const where = pods.running((entity, pod) => ({ pod: pod.name, count: ++entity.state.count }));
    for (const shard of SHARDS) {
      // Beside a good message, so that a bad one could spoil their batch.
      const [bad, first] = await Promise.all([
        outcomeOf(type.a.ask('alice', where)),
        type.a.ask(`${shard}/alice`, where),
      ]);
      expect(bad).toBe('bad_request');
      expect(first).toEqual({ pod: owners[shard].name, count: 1 });
      expect(await type.b.ask(`${shard}/alice`, where)).toEqual({ pod: owners[shard].name, count: 2 });
    }
    expect(await a.client.assignments()).toMatchObject({ hash: 'explicit' });
  },
);

test('the command locates a key, and refuses one that names no shard', async () => {
  const shardset = commandFor(set);
  expect(await shardset('locate 3/alice -o json')).toMatchObject({ shard: 3 });
  await expect(shardset('locate alice')).rejects.toThrow('SHARD is 0 to 3');
});

test('a pin takes the shard that its key names, and passes over a key that names none', async () => {
  const shard = owners.findIndex((owner) => owner !== a);
  await set.addPod('gold', { labels: { app: set.name, tier: 'gold' } });
  const pin = { name: 'big', keys: ['acme', `${shard}/acme`], podLabels: { tier: 'gold' }, dedicated: true };
  await set.edit({ placement: { pins: [pin] } });
  await expect
    .poll(async () => (await set.status()).members.find(({ pod }) => pod === 'gold')?.shards)
    .toBe(`${shard}`);
  expect((await set.status()).conditions).toContainEqual(
    expect.objectContaining({ message: 'Passed over: keys.0 of pin big names no shard of the set.' }),
  );
});
