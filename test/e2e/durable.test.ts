import { beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { DurableShards, ShardSetClient } from '../../client/index.js';
import { FencedStore } from '../../client/postgres/index.js';
import { holdNoHandlers } from '../support/entity-pods.js';
import { startEmbedded } from '../support/embedded.js';
import { call, until } from '../support/http.js';
import { drain, undrain } from '../support/many-sets.js';
import { sql, startPostgres } from '../support/postgres.js';
import { useControlPlane } from '../support/test-set.js';

const context = useControlPlane(startEmbedded);
let set, a, b, postgres, url, store;
/** Set to change what the next write to the store does. */
let sabotage;
let writes = 0;

function sabotaged(table) {
  const write = (batch) => {
    const how = sabotage ?? ((real) => real());
    [sabotage, writes] = [undefined, writes + 1];
    return how(() => table.write(batch));
  };
  return {
    write,
    load: (shard) => table.load(shard),
    payloads: (shard, keys) => table.payloads(shard, keys),
  };
}

/** A message is a number to add to its key, or the name of something to do. */
async function addHost(name) {
  const handler = (request, response) => pod.tallies.handle(request, response);
  const pod = await set.addPod(name, { handler });
  const client = new ShardSetClient({ url: pod.url, onError: () => undefined });
  set.scope.defer(() => client.close());
  pod.waiting = 0;
  pod.holds = [];
  pod.tallies = new DurableShards(client, {
    type: 'tallies',
    store: {
      claim: (claim) => store.claim(claim),
      now: () => store.now(),
      rows: (scope) => store.rows(scope).then(sabotaged),
    },
    open: (shard, rows) => ({ shard, rows }),
    async receive({ shard, rows }, message, { key, signal }) {
      if (message === 'payload') return shard.payloads([key, 'absent']);
      if (message === 'wait') {
        pod.waiting++;
        await until('a change', () => rows.has(key) || signal.aborted);
        return name;
      }
      if (message === 'hold') return name === 'a' ? new Promise((resolve) => pod.holds.push(resolve)) : name;
      if (message === 0) return rows.get(key) ?? 0;
      rows.set(key, (rows.get(key) ?? 0) + (message === 'throw' ? 1000 : message));
      shard.put(key, rows.get(key), rows.get(key) === 1 ? `first\0${key}` : undefined);
      if (message === 'throw') throw new Error('asked to');
      return rows.get(key);
    },
  });
  return pod;
}

const codeOf = (promise) => promise.catch(({ code }) => code);
const openKeyOn = async (pod, prefix) => {
  const key = await set.keyOn(pod, prefix);
  await until('the shard to open', () => pod.tallies.isLocal(key));
  return key;
};

beforeAll(async () => {
  set = await context.sharedSet();
  postgres = await startPostgres(context.scope);
  url = await postgres.newUrl();
  store = new FencedStore({ url });
  set.scope.defer(() => store.close());
  [a, b] = await Promise.all([addHost('a'), addHost('b'), set.startOperator()]);
  await set.create({ shards: 8, handoff: { timeoutSeconds: 600 } });
  await set.converged();
  await until('every shard to open', () => a.tallies.states().length + b.tallies.states().length === 8);
});

test("changes to many of a pod's shards commit in one write, and no reply leaves before it", async () => {
  const keys = Array.from({ length: 100 }, (_, index) => `many${index}`).filter((key) =>
    a.tallies.isLocal(key),
  );
  let proceed;
  sabotage = (real) => new Promise((resolve) => (proceed = resolve)).then(real);
  const [before, replies] = [writes, []];
  const asks = keys.map((key) => a.tallies.ask(key, 1).then((reply) => replies.push(reply)));
  await until('the write', () => proceed);
  asks.push(a.tallies.ask(keys[0], 0).then((reply) => replies.push(reply)));
  expect(await sql(url, 'SELECT * FROM shardset_rows')).toEqual([]);
  expect(replies).toEqual([]);
  proceed();
  await Promise.all(asks);
  const [{ shards }] = await sql(url, 'SELECT count(DISTINCT shard)::integer AS shards FROM shardset_rows');
  expect(writes - before).toBe(1);
  expect(shards).toBe(4);
  expect(replies).toEqual(Array(keys.length + 1).fill(1));
});

test('rows and payloads follow a handoff, which a waiting call neither holds up nor misses', async () => {
  const [key, awaited] = [await openKeyOn(a, "'é\0"), await openKeyOn(a, 'awaited')];
  expect(await a.tallies.ask(key, 1)).toBe(1);
  expect(await b.tallies.ask(key, 2)).toBe(3);
  const waits = [a, b].map(({ tallies }) => tallies.wait(awaited, 'wait', AbortSignal.timeout(100_000)));
  await until('both to wait', () => a.waiting === 2);
  expect((await call(`${a.url}/v1/drain`, '')).body.drained).toBe(true);
  await a.tallies.ask(awaited, 1);
  expect(await Promise.all(waits)).toEqual(['b', 'b']);
  expect(await a.tallies.ask(key, 0)).toBe(3);
  expect(await a.tallies.ask(key, 'payload')).toEqual([`first\0${key}`, null]);
  await call(`${a.url}/v1/drain`, undefined, { method: 'DELETE' });
  await set.converged();
});

describe('while a call holds up a handoff, an ask with no chain', () => {
  /** Resolves once the shard is closed. */
  async function holdUp(timeoutSeconds) {
    holdNoHandlers(a.tallies);
    await set.editEverywhere({ handoff: { timeoutSeconds } });
    const key = await openKeyOn(a, 'held');
    const held = codeOf(a.tallies.ask(key, 'hold'));
    await until('the call', () => a.holds.length === 1);
    const draining = drain(a);
    onTestFinished(async () => {
      a.holds.length = 0;
      await draining;
      await undrain(a);
      await set.editEverywhere({ handoff: { timeoutSeconds: 600 } });
      await set.converged();
    });
    await until('the handoff', () => a.tallies.host.serverOf(key)?.shard.handlers.isClosing ?? true);
    return { key, held };
  }

  test('gets in early on, since that call may be the one that asks', async () => {
    const { key, held } = await holdUp(600);
    a.holds[0](await a.tallies.ask(key, 0));
    expect(await held).toBe(0);
  });

  test('waits for the next owner when it would soon be abandoned', async () => {
    const { key, held } = await holdUp(2);
    expect(await codeOf(a.tallies.ask(key, 'hold'))).toBe('b');
    expect(await held).toBe('outcome_unknown');
  });
});

test.each([
  ['is lost', () => Promise.reject(new Error('reset')), 1],
  ['lands unanswered', (real) => real().then(() => Promise.reject(new Error('reset'))), 11],
])('after a commit that %s, memory is what the store has', async (name, how, count) => {
  const key = await openKeyOn(a, name);
  await a.tallies.ask(key, 1);
  sabotage = how;
  expect(await codeOf(b.tallies.ask(key, 10))).toBe('outcome_unknown');
  expect(await b.tallies.ask(key, 0)).toEqual(count);
});

test('a commit that arrives after its shard was loaded afresh is fenced off', async () => {
  const key = await openKeyOn(a, 'late');
  let late;
  sabotage = (real) => {
    late = real;
    return Promise.reject(new Error('timed out'));
  };
  expect(await codeOf(a.tallies.ask(key, 10))).toBe('outcome_unknown');
  expect(await a.tallies.ask(key, 2)).toBe(2);
  expect(await late()).toEqual(new Set());
  expect(await sql(url, 'SELECT value FROM shardset_rows WHERE key = $1', [JSON.stringify(key)])).toEqual([
    { value: '2' },
  ]);
});

test('a receive that throws leaves nothing of its change', async () => {
  const key = await openKeyOn(a, 'thrower');
  await a.tallies.ask(key, 1);
  expect(await codeOf(b.tallies.ask(key, 'throw'))).toBe('entity_failed');
  expect(await b.tallies.ask(key, 0)).toBe(1);
});

test('in one write, a shard that was claimed again is refused, and the others commit', async () => {
  const scope = { set: 'ns/other', scope: 's', layout: 'murmur2/2' };
  const table = await store.rows(scope);
  const claims = [0, 1].map((shard) => ({ ...scope, shard, epoch: 5, sequence: 1 }));
  for (const claim of claims) await store.claim(claim);
  const write = (...changes) => table.write(claims.map((claim) => ({ claim, changes })));
  await write({ key: '"old"', value: '1' });
  await store.claim({ ...claims[0], epoch: 6 });
  expect(await write({ key: '"old"' }, { key: '"new"', value: '2' })).toEqual(new Set([1]));
  expect(await table.load(0)).toEqual(new Map([['old', 1]]));
  expect(await table.load(1)).toEqual(new Map([['new', 2]]));
  await expect(store.rows({ ...scope, layout: 'murmur2/4' })).rejects.toThrow(
    'are for the hash and shard count murmur2/2',
  );
});

test('a shard of several pages loads whole', async () => {
  const claim = { set: 'ns/large', scope: 's', layout: 'l', shard: 0, epoch: 1, sequence: 1 };
  const [table, rows] = [
    await store.rows(claim),
    new Map(Array.from({ length: 20_001 }, (_, index) => [`é${index}`, index])),
  ];
  await store.claim(claim);
  await table.write([
    { claim, changes: [...rows].map(([key, value]) => ({ key: JSON.stringify(key), value: `${value}` })) },
  ]);
  expect(Object.fromEntries(await table.load(0))).toEqual(Object.fromEntries(rows));
});

test('a store that has only the tables of entities gains those of rows, and keeps its data', async () => {
  const older = await postgres.newUrl();
  const [first, second] = [0, 1].map(() => new FencedStore({ url: older }));
  const claim = { set: 'ns/s', scope: 's', layout: 'l', shard: 0, epoch: 1, sequence: 1 };
  await (await first.claim(claim)).save('key', { stateJson: '7' });
  await sql(older, 'DROP TABLE shardset_rows, shardset_scopes; DROP FUNCTION shardset_write_rows');
  expect(await (await second.rows(claim)).load(0)).toEqual(new Map());
  expect(await (await second.claim({ ...claim, epoch: 2 })).load('key')).toBe('7');
  await Promise.all([first.close(), second.close()]);
});
