import { join } from 'node:path';
import { beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { locksAt } from '../support/locks-client.js';
import { startEmbedded } from '../support/embedded.js';
import { sql, startPostgres } from '../support/postgres.js';
import { useControlPlane } from '../support/test-set.js';
import { FIRST_RELEASE, RELEASES, TODAY } from './builds.js';
import { startOperator } from './control-plane.js';
import { askAll } from './counters-client.js';
import { setAlarms } from './kept-alarms.js';
import { beside } from './live.js';
import { countersOf, programOn } from './project.js';
import { sqsAt } from './sqs-client.js';

const KEYS = ['alice', 'zoë/😀', 'nul\u0000', '"quoted" \\', 'k'.repeat(1000)];
const NOTE = {
  text: 'é\u0000\ud800"',
  numbers: [0, -1.5, 2 ** 53 - 1, 1e-7],
  none: null,
  empty: {},
  $: [[]],
};
const DATE_MS = 1_700_000_000_000;

const context = useControlPlane(startEmbedded);
let postgres;
beforeAll(async () => void (postgres = await startPostgres(context.scope)));

/** A set and a database. `runOn(build, command)` gives them to a new pod, whose predecessor ends first. */
async function newService(set, operatorBuild) {
  const url = await postgres.newUrl();
  await startOperator(set, operatorBuild);
  await set.create({ shards: 8 });
  let pod;
  async function runOn(build, command) {
    await pod?.terminate();
    pod = await set.addPod(`pod-${build.name}`, {
      shardset: build.shardset,
      command,
      env: { DATABASE_URL: url },
    });
    await set.converged();
    return pod;
  }
  return { url, runOn };
}

function openStore(build, url) {
  const store = new (build.require('shardset/client/postgres').FencedStore)({ url });
  onTestFinished(() => store.close());
  return store;
}

async function tablesIn(url) {
  const listing =
    "SELECT tablename FROM pg_tables WHERE schemaname = current_schema() AND tablename ~ '^shardset_'";
  return (await sql(url, listing)).map(({ tablename }) => tablename).sort();
}

function tasksAt({ scope }, build, endpoint) {
  const { TaskQueue } = build.require('./dist/examples/queue/tasks/index.js');
  const tasks = new TaskQueue('reports', { endpoint });
  scope.defer(() => tasks.close());
  return tasks;
}

const callsOn = (type, message, more) => KEYS.map((key) => ({ type, key, message, ...more }));
const forEachKey = (reply) => KEYS.map(() => ({ reply }));
const example = (build, name) => [process.execPath, join(build.root, 'dist/examples', name, 'main.js')];
const appUrlOf = (pod) => `http://127.0.0.1:${pod.appPort}`;

for (const release of RELEASES) {
  describe(`what ${release.name} stored in PostgreSQL opens today`, () => opensIn(release, TODAY, release));
  describe(`what is stored in PostgreSQL today opens in ${release.name}`, beside(release), () =>
    opensIn(TODAY, release, release),
  );
}

function opensIn(writer, reader, release) {
  const isFirst = release === FIRST_RELEASE;

  describe('entities and durable shards', () => {
    const keyedCalls = callsOn('plain', { add: 2, note: NOTE, dateMs: DATE_MS }, { idempotencyKey: 'once' });
    const state = { count: 5, note: NOTE, date: new Date(DATE_MS).toISOString() };
    let url, setName, pod, firstReplies, storedFences, richReplies, expectAlarmsKeptBy;
    const richCalls = (message) => ['rich', 'rich-durable'].flatMap((type) => callsOn(type, message));

    beforeAll(async () => {
      const set = await context.sharedSet();
      const service = await newService(set, writer);
      [url, setName] = [service.url, `${set.namespace}/${set.name}`];
      const old = await service.runOn(writer, programOn(set.scope, writer, countersOf(release)));
      firstReplies = await askAll(old, keyedCalls);
      await askAll(old, callsOn('plain', { add: 3 }));
      await askAll(old, callsOn('direct', { add: 7 }));
      await askAll(old, callsOn('remembered', { add: 1 }));
      await askAll(old, [{ type: 'remembered', key: 'forgotten', message: { add: 1, passivate: true } }]);
      await askAll(old, callsOn('durable', { add: 1, note: NOTE, payload: NOTE }));
      await askAll(old, callsOn('durable', { add: 1 }));
      await askAll(old, callsOn('own-store', { add: 1 }));
      if (!isFirst) {
        richReplies = await askAll(old, richCalls({ keepsRich: true }));
        expectAlarmsKeptBy = await setAlarms(old, 'alarmed', KEYS);
      }
      storedFences = await sql(
        url,
        'SELECT scope, shard, epoch::float8, sequence::float8 FROM shardset_fences',
      );
      pod = await service.runOn(reader, programOn(set.scope, reader, countersOf(release)));
      return () => set.scope.close();
    });

    const checksSince02 = {
      // It comes first, so that no call has yet reached the reader.
      shardset_alarms: () => expectAlarmsKeptBy(pod),

      async shardset_codecs() {
        const claim = { set: setName, scope: 'rich', shard: 0, epoch: Number.MAX_SAFE_INTEGER, sequence: 1 };
        await expect(openStore(FIRST_RELEASE, url).claim(claim)).rejects.toThrow('stored with a codec');
        for (const { reply } of richReplies) expect(reply.rich).toMatch(/Set\(2\)[^]*Buffer[^]*Circular/);
        expect(richReplies.at(-1).reply.payload).toBe(richReplies[0].reply.rich);
        expect(await askAll(pod, richCalls({}))).toEqual(
          richReplies.map(({ reply }) => ({ reply: { ...reply, pod: pod.name } })),
        );
      },

      async shardset_claims() {
        // As if the writer had announced its claims, and were still waiting for the fences.
        await sql(url, "DELETE FROM shardset_fences WHERE scope = 'own-store'");
        const { epoch, ...fence } = storedFences.find(({ scope }) => scope === 'own-store');
        const earlier = { set: setName, ...fence, epoch: epoch - 1 };
        await expect(openStore(reader, url).claim(earlier)).rejects.toMatchObject({ code: 'not_owner' });
      },

      async shardset_layouts() {
        const store = openStore(reader, url);
        // No fence or claim has this shard.
        const claim = { set: setName, scope: 'direct', shard: 40, epoch: 1, sequence: 1 };
        await expect(store.claim({ ...claim, layout: 'murmur2/64' })).rejects.toMatchObject({
          code: 'not_owner',
        });
        await store.claim({ ...claim, layout: 'murmur2/8' });
      },
    };

    const checks = {
      ...(isFirst ? {} : checksSince02),

      async shardset_format() {
        const { STORE_FORMAT_VERSION } = release.require('./dist/client/postgres/schema.js');
        expect(await sql(url, 'SELECT version FROM shardset_format')).toEqual([
          { version: STORE_FORMAT_VERSION },
        ]);
      },

      async shardset_fences() {
        const store = openStore(reader, url);
        // The reader has not touched this type yet, so its fences are still the writer's.
        const fences = storedFences.filter(({ scope }) => scope === 'direct');
        expect(fences).not.toEqual([]);
        for (const fence of fences)
          await expect(store.claim({ set: setName, ...fence })).rejects.toMatchObject({ code: 'not_owner' });
      },

      async shardset_states() {
        expect(await askAll(pod, callsOn('plain', {}))).toEqual(forEachKey({ ...state, pod: pod.name }));
        expect(await askAll(pod, callsOn('direct', { add: 1 }))).toEqual(
          forEachKey({ count: 8, pod: pod.name }),
        );
      },

      async shardset_replies() {
        expect(firstReplies).toMatchObject(forEachKey({ count: 2 }));
        expect(await askAll(pod, keyedCalls)).toEqual(firstReplies);
        expect(await askAll(pod, [{ ...keyedCalls[0], message: { add: 9 } }])).toEqual([
          { error: expect.stringContaining('idempotency_mismatch') },
        ]);
        expect(await askAll(pod, callsOn('plain', {}))).toMatchObject(forEachKey({ count: state.count }));
      },

      async shardset_remembered() {
        const startedUnasked = () => pod.app.logs.flatMap(({ started }) => started ?? []).sort();
        await expect.poll(startedUnasked).toEqual(KEYS.toSorted());
        expect(await askAll(pod, callsOn('remembered', {}))).toMatchObject(forEachKey({ count: 1 }));
      },

      async shardset_scopes() {
        const underAnotherLayout = { set: setName, scope: 'shards/durable', layout: 'murmur2/16' };
        await expect(openStore(reader, url).rows(underAnotherLayout)).rejects.toThrow('murmur2/8');
      },

      async shardset_rows() {
        expect(await askAll(pod, callsOn('durable', { add: 1, withPayload: true }))).toEqual(
          forEachKey({ count: 3, note: NOTE, payload: NOTE, pod: pod.name }),
        );
      },
    };

    test.each(Object.entries(checks))('%s', (_, check) => check());

    test('each table that the release creates holds rows, and has a test above', async () => {
      const emptyUrl = await postgres.newUrl();
      await openStore(release, emptyUrl).sweep();
      const tables = await tablesIn(emptyUrl);
      expect(tables).toContain('shardset_states');
      for (const table of tables) {
        expect(checks).toHaveProperty(table);
        expect(await sql(url, `SELECT 1 FROM ${table} LIMIT 1`), table).toHaveLength(1);
      }
    });
  });

  test("the reader's claim ends every way in which the writer could write", async () => {
    const url = await postgres.newUrl();
    const scope = { set: 'shop/carts', scope: 'carts', layout: 'murmur2/8' };
    const claim = { ...scope, shard: 3, epoch: 100, sequence: 1 };
    const [writerStore, readerStore] = [openStore(writer, url), openStore(reader, url)];
    const [stale, staleRows] = [await writerStore.claim(claim), await writerStore.rows(scope)];
    const writeRow = (value) => staleRows.write([{ claim, changes: [{ key: '"row"', value }] }]);
    await stale.save('cart', { stateJson: '1' });
    expect(await writeRow('1')).toEqual(new Set([claim.shard]));

    const current = await readerStore.claim({ ...claim, epoch: 101 });
    await expect(stale.save('cart', { stateJson: '2' })).rejects.toMatchObject({ code: 'not_owner' });
    await expect(stale.transaction((query) => query('SELECT 1'))).rejects.toMatchObject({
      code: 'not_owner',
    });
    expect(await writeRow('2')).toEqual(new Set());
    expect(await current.load('cart')).toBe('1');
    expect(await (await readerStore.rows(scope)).load(claim.shard)).toEqual(new Map([['row', 1]]));
  });

  test('locks keep their sessions, holders, history and rising tokens', async () => {
    const { runOn } = await newService(await context.newSet(), writer);
    let locks = locksAt(appUrlOf(await runOn(writer, example(writer, 'locks'))));
    const [holder, rival] = [await locks.open(), await locks.open()];
    const first = await locks.acquire(rival, 'backup', { attempt: 1 });
    await locks.release(rival, 'backup', { token: first.token });
    const { token } = await locks.acquire(holder, 'backup', { attempt: 1, owner: 'zoë' });
    const [lock, history] = [await locks.read('backup'), await locks.watch('backup', 0)];
    expect(history.events.map(({ type }) => type)).toEqual(['acquired', 'released', 'acquired']);

    locks = locksAt(appUrlOf(await runOn(reader, example(reader, 'locks'))));
    expect(await locks.read('backup')).toMatchObject(lock);
    expect(await locks.watch('backup', 0)).toMatchObject(history);
    expect(await locks.acquire(holder, 'backup', { attempt: 1 })).toMatchObject({ status: 200, token });
    expect(await locks.acquire(rival, 'backup', { attempt: 1 })).toMatchObject({ code: 'attempt_over' });
    expect(await locks.acquire(rival, 'backup', { attempt: 2 })).toMatchObject({ code: 'busy' });
    expect(await locks.release(holder, 'backup', { token })).toEqual({ status: 200 });
    expect((await locks.acquire(rival, 'backup', { attempt: 3 })).token).toBeGreaterThan(token);
  });

  if (!isFirst) {
    test('a lock keeps its TTL', async () => {
      const { runOn } = await newService(await context.newSet(), writer);
      let locks = locksAt(appUrlOf(await runOn(writer, example(writer, 'locks'))));
      const holder = await locks.open();
      const { token } = await locks.acquire(holder, 'backup', { ttlSeconds: 1000 });

      locks = locksAt(appUrlOf(await runOn(reader, example(reader, 'locks'))));
      const { expiresInSeconds } = await locks.renew(holder, 'backup', { token });
      expect(expiresInSeconds).toBeGreaterThan(500);
      expect(expiresInSeconds).toBeLessThanOrEqual(1000);
    });

    test('task queues keep their weights, request ids and schedules', async () => {
      const set = await context.newSet();
      const { runOn } = await newService(set, writer);
      const tasksOf = async (build) =>
        tasksAt(set, build, appUrlOf(await runOn(build, example(build, 'queue'))));
      let tasks = await tasksOf(writer);
      await tasks.create();
      await tasks.setWeight('shop', 3);
      const named = { requestId: 'r', name: 'mail' };
      const { id } = await tasks.submit('named', named);
      const { nextAt } = await tasks.setSchedule('s', 'tick', { cron: '* * * * * *', name: 'tick' });

      tasks = await tasksOf(reader);
      const openedAt = Date.now();
      expect(await tasks.weights()).toEqual({ shop: 3 });
      await expect(tasks.submit('other', named)).rejects.toThrow('already used');
      const times = [];
      const worker = tasks.work(
        { mail: ({ payload }) => payload, tick: ({ schedule }) => void times.push(schedule.at.getTime()) },
        { concurrency: 1 },
      );
      await expect.poll(() => times.at(-1) ?? 0).toBeGreaterThan(openedAt);
      await worker.stop();
      expect(times).toEqual(times.map((_, index) => nextAt.getTime() + 1000 * index));
      expect(await tasks.status(id)).toMatchObject({ state: 'succeeded', result: 'named' });
    });
  }

  test('queues keep their settings, messages, receipts, deduplication and tasks', async () => {
    const set = await context.newSet();
    const { runOn } = await newService(set, writer);
    async function clientsOf(build) {
      const endpoint = appUrlOf(await runOn(build, example(build, 'queue')));
      return { sqs: sqsAt(set.scope, endpoint), tasks: tasksAt(set, build, endpoint) };
    }
    let { sqs, tasks } = await clientsOf(writer);
    const Attributes = { FifoQueue: 'true', VisibilityTimeout: '3600' };
    const { QueueUrl } = await sqs.createQueue({
      QueueName: 'orders.fifo',
      Attributes,
      tags: { team: 'shop' },
    });
    const MessageAttributes = { size: { DataType: 'Number', StringValue: '42' } };
    const send = (MessageBody) =>
      sqs.sendMessage({
        QueueUrl,
        MessageBody,
        MessageAttributes,
        MessageGroupId: 'g',
        MessageDeduplicationId: MessageBody,
      });
    const receive = async (MaxNumberOfMessages) =>
      (await sqs.receiveMessage({ QueueUrl, MaxNumberOfMessages, MessageAttributeNames: ['All'] }))
        .Messages ?? [];
    const sent = [await send('one'), await send('two'), await send('three')];
    const [{ ReceiptHandle }] = await receive(1);
    await tasks.create();
    const task = await tasks.submit({ month: 'May' }, { priority: 2 });

    ({ sqs, tasks } = await clientsOf(reader));
    expect((await sqs.getQueueAttributes({ QueueUrl, AttributeNames: ['All'] })).Attributes).toMatchObject({
      ...Attributes,
      ApproximateNumberOfMessages: '2',
      ApproximateNumberOfMessagesNotVisible: '1',
    });
    expect((await sqs.listQueueTags({ QueueUrl })).Tags).toEqual({ team: 'shop' });
    expect((await send('two')).MessageId).toBe(sent[1].MessageId);
    expect(await receive(10), 'the group waits for the message in flight').toEqual([]);
    await sqs.deleteMessage({ QueueUrl, ReceiptHandle });
    expect(await receive(10)).toMatchObject([
      { Body: 'two', MessageId: sent[1].MessageId, MessageAttributes },
      { Body: 'three', MessageId: sent[2].MessageId, MessageAttributes },
    ]);
    const worker = tasks.work(({ payload }) => payload.month);
    await expect.poll(() => tasks.status(task.id)).toMatchObject({ state: 'succeeded', result: 'May' });
    await worker.stop();
  });
}
