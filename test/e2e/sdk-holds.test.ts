import { AsyncLocalStorage } from 'node:async_hooks';
import { expect, test } from 'vitest';
import { MAX_HOLDS } from '../../core/limits.js';
import { whenAborted } from '../../runtime/waiting.js';
import { EntityPods, gate, never, outcomeOf } from '../support/entity-pods.js';
import { metric } from '../support/http.js';
import { useManySets } from '../support/many-sets.js';

const context = useManySets();
const holdsIn = (pod) => metric(pod.peerUrl, 'shardset_sidecar_holds');
const start = async (spec, names) => EntityPods.start(await context.newSet(), spec, names);

test('work that a request leaves running keeps its shard in service through a drain, and ends there', async () => {
  const pods = await start();
  const { a, b, set } = pods;
  const [counters, tenant, finish] = [pods.define(), new AsyncLocalStorage(), gate()];
  const [key, other] = await pods.keysOn(a, 2);
  const story = [];
  a.plain = (_request, response) =>
    tenant.run('acme', async () => {
      await a.client.holdInBackground(key, async (signal) => {
        await finish;
        story.push(tenant.getStore(), signal.aborted, await counters.a.ask(key, 1));
        throw new Error('the job failed');
      });
      response.writeHead(202).end();
    });
  expect((await b.client.send(key, '/jobs')).status).toBe(202);
  expect(await holdsIn(a)).toBe(1);

  const drained = a.client.drain();
  await expect.poll(async () => (await b.client.locate(other)).owner?.pod).toBe('b');
  expect(await counters.b.ask(key, 1)).toBe(1);
  expect(await outcomeOf(a.client.hold(other, () => story.push('ran')))).toBe('not_owner');
  finish.open();
  await drained;
  expect(story).toEqual(['acme', false, 2]);
  await expect.poll(() => a.errors).toMatchObject([{ message: 'the job failed' }]);
  await set.converged([b]);
});

test('a hold settles as its work does, and is a part of the handler that waits for it', async () => {
  const pods = await start({}, ['a']);
  const { client } = pods.a;
  const counters = pods.define().a;
  expect(await client.hold('k', () => holdsIn(pods.a))).toBe(1);
  await expect(client.hold('k', () => Promise.reject(new Error('no')))).rejects.toThrow('no');
  await expect(client.hold('k')).rejects.toThrow('the function to run');
  expect(await outcomeOf(client.hold('', never))).toBe('bad_request');

  const waits = pods.running(() => client.hold('k', () => outcomeOf(counters.ask('k', 1))));
  expect(await counters.ask('k', waits)).toBe('call_cycle');
  const [asked, replied] = [gate(), gate()];
  const leaves = pods.running(async () => {
    await client.holdInBackground('k', () => {
      setImmediate(() => setImmediate(asked.open));
      return outcomeOf(counters.ask('k', 5)).then(replied.open);
    });
    await asked;
  });
  await counters.ask('k', leaves);
  expect(await replied).toBe(5);
  await expect.poll(() => holdsIn(pods.a)).toBe(0);
  expect(pods.a.errors).toEqual([]);
});

test("at a drain's deadline the signal fires, and the work can still save, whoever began it", async () => {
  const pods = await start({ shards: 1, handoff: { timeoutSeconds: 8 } }, ['a']);
  const { client } = pods.a;
  const counters = pods.define().a;
  const story = [];
  const save = (key) => async (signal) => {
    await whenAborted(signal);
    const [count, { token }] = await Promise.all([counters.ask(`${key}-log`, 1), client.token({ key })]);
    story.push([key, signal.reason.code, signal.reason.message, count, typeof token]);
  };
  client.onShard(() => client.hold('of-shard', save('of-shard')));
  await counters.ask(
    'of-entity',
    pods.running(({ key }) => client.holdInBackground(key, save(key))),
  );
  await client.holdInBackground('stuck', never);
  await expect.poll(() => holdsIn(pods.a)).toBe(3);
  await client.drain();
  const told = ['hold_ended', expect.stringContaining('this pod is leaving'), 1, 'string'];
  expect(story.sort()).toEqual([
    ['of-entity', ...told],
    ['of-shard', ...told],
  ]);
  expect(await metric(pods.a.peerUrl, 'shardset_sidecar_shard_events_total{reason="released"}')).toBe(1);
});

test('the signal fires when the client closes, which waits for the work, and when the sidecar dies', async () => {
  const pods = await start({}, ['a']);
  const { a } = pods;
  const story = [];
  const work = async (signal) => {
    await whenAborted(signal);
    story.push(signal.reason.message, await outcomeOf(a.client.locate('k').then(({ local }) => local)));
  };
  const closing = pods.newClient(a);
  await closing.holdInBackground('k', work);
  await closing.close();
  expect(story.splice(0)).toEqual(['the hold was lost: the client was closed', true]);
  await expect.poll(() => holdsIn(a)).toBe(0);
  await expect(closing.hold('k', work)).rejects.toThrow('the client is closed');

  await a.client.holdInBackground('k', work);
  await a.sidecar.end('SIGKILL');
  await expect.poll(() => story).toEqual([expect.stringContaining('the shard was lost'), 'unavailable']);
  expect(await outcomeOf(a.client.hold('k', work))).toBe('unavailable');
});

test('as many holds as a pod takes are kept through their renewals', { tags: ['long'] }, async () => {
  const { a } = await start({ shards: 256 }, ['a']);
  const [finish, signals] = [gate(), []];
  const work = (signal) => signals.push(signal) && finish;
  await Promise.all(Array.from({ length: MAX_HOLDS }, (_, n) => a.client.holdInBackground(`k${n}`, work)));
  expect(await outcomeOf(a.client.hold('one more', work))).toBe('overloaded');
  // Longer than a lifetime, since that passing is what is tested.
  await new Promise((resolve) => setTimeout(resolve, 35_000));
  expect([await holdsIn(a), signals.filter(({ aborted }) => aborted).length]).toEqual([MAX_HOLDS, 0]);
  finish.open();
  await expect.poll(() => holdsIn(a)).toBe(0);
  expect(a.errors).toEqual([]);
});
