import fc from 'fast-check';
import { afterEach, beforeEach, describe, expect, test, vi } from 'vitest';
import { SharedClock } from '../../../core/time/shared-clock.js';
import { Heap } from '../../../examples/queue/owner/heap.js';
import { ascending } from '../../../examples/queue/owner/yielding.js';
import { retryDelayMs } from '../../../examples/queue/owner/tasks.js';
import { Watchers } from '../../../examples/queue/owner/watchers.js';
import { violationsIn } from '../../support/queue-history.js';
import { partitionWith, POLICY } from '../../support/queue-partition.js';

beforeEach(() => void vi.useFakeTimers());
afterEach(() => void vi.useRealTimers());

test('the heap gives the lowest rank first, through any changes', () => {
  const steps = fc.array(fc.tuple(fc.nat(12), fc.option(fc.nat(5))), { maxLength: 60, size: 'max' });
  fc.assert(
    fc.property(steps, (changes) => {
      const [heap, ranks] = [new Heap(), new Map()];
      const items = Array.from({ length: 13 }, (_, sequence) => ({ sequence }));
      for (const [index, rank] of changes)
        for (const each of [heap, ranks]) each[rank === null ? 'delete' : 'set'](items[index], rank);
      for (const [item] of [...ranks].sort(([a, x], [b, y]) => x - y || a.sequence - b.sequence)) {
        expect(heap.first).toBe(item);
        heap.delete(item);
      }
      expect(heap.size).toBe(0);
    }),
  );
});

test('a message is dropped after the retention period, and a scheduled task only that long after it was due', async () => {
  const partition = await partitionWith({ MessageRetentionPeriod: 60, ...POLICY });
  partition.send('message');
  const { id } = partition.send('task', { task: { priority: 0 }, runAt: Date.now() + 100_000 });
  vi.advanceTimersByTime(59_999);
  expect(await partition.bodies()).toEqual(['message']);
  vi.advanceTimersByTime(99_000);
  expect(partition.values.has('message/q.0/id1')).toBe(false);
  expect(await partition.bodies()).toEqual(['task']);
  vi.advanceTimersByTime(2000);
  expect(await partition.call('status', id)).toMatchObject({ state: 'expired' });
  vi.advanceTimersByTime(86_402_000);
  expect([...partition.values.keys()]).toEqual(['partition/q.0']);
});

test('a deduplication id holds for five minutes, also under the next owner', async () => {
  const partition = await partitionWith({ FifoQueue: true });
  const send = () => partition.send('x', { group: 'g', deduplicationId: 'd' }).id;
  const first = send();
  vi.advanceTimersByTime(299_999);
  await partition.reload();
  expect(send()).toBe(first);
  vi.advanceTimersByTime(1);
  expect(send()).not.toBe(first);
});

test('the next owner keeps a FIFO group shut while one of its messages is in flight', async () => {
  const partition = await partitionWith({ FifoQueue: true, ContentBasedDeduplication: true });
  partition.send('1', { group: 'g' });
  await partition.bodies(30);
  partition.send('2', { group: 'g' });
  await partition.reload();
  vi.advanceTimersByTime(29_999);
  expect(await partition.bodies()).toEqual([]);
  vi.advanceTimersByTime(1);
  expect(await partition.bodies()).toEqual(['1', '2']);
});

test('a low priority that has waited long enough goes before a higher one', async () => {
  const partition = await partitionWith({ AgeingSeconds: 60, ...POLICY });
  partition.send('old', { task: { priority: 0 } });
  vi.advanceTimersByTime(121_000);
  for (const priority of [2, 3]) partition.send(`${priority}`, { task: { priority } });
  expect(await partition.bodies()).toEqual(['3', 'old', '2']);
});

test('retries wait twice as long each time, up to a cap, in the upper half of that', () => {
  const delays = (random) =>
    [1, 2, 3, 4, 1000].map((attempts) =>
      retryDelayMs({ RetryBaseSeconds: 2, RetryMaxSeconds: 10 }, attempts, random),
    );
  expect(delays(0)).toEqual([1000, 2000, 4000, 5000, 5000]);
  expect(delays(1)).toEqual([2000, 4000, 8000, 10_000, 10_000]);
});

test('a purge holds though its owner dies before the rows are gone, and a late copy of the queue undoes nothing', async () => {
  const partition = await partitionWith();
  partition.send('before');
  partition.configure({ version: 2, purged: { by: 'x' } });
  partition.send('after');
  await partition.reload();
  partition.configure({ version: 1 });
  partition.configure({ version: 2, purged: { by: 'x' } });
  expect(await partition.bodies()).toEqual(['after']);
  partition.configure({ version: 3, deleted: { at: Date.now() } });
  partition.configure({ version: 2 });
  expect(() => partition.send('late')).toThrow('does not exist');
  vi.advanceTimersByTime(3_700_000);
  expect(partition.values.size).toBe(0);
});

describe.each([
  ['under one owner', () => undefined],
  ['with a move at each step', (partition) => partition.reload()],
])('%s', (_, step) => {
  const FIFO = { FifoQueue: true, ContentBasedDeduplication: true };
  const PURGE = { version: 2, purged: { by: 'x' } };
  const take = async (partition, most, seconds) =>
    (await partition.call('receive', most, seconds)).map(({ message }) => ({
      id: message.id,
      secret: message.receipt.secret,
    }));
  const extend = (partition, receipt, seconds) =>
    partition.call('changeVisibility', [{ ...receipt, seconds }])[0].error?.name ?? 'accepted';

  test.each(['waiting', 'deleted'])('a purge forgets the deduplication id of a %s message', async (state) => {
    const partition = await partitionWith(FIFO);
    for (const body of ['z', 'a']) partition.send(body, { group: 'g' });
    if (state === 'deleted') partition.call('remove', await take(partition, 10, 30));
    await step(partition);
    partition.configure(PURGE);
    await step(partition);
    const { id } = partition.send('a', { group: 'g' });
    await step(partition);
    expect(partition.send('a', { group: 'g' }).id).toBe(id);
    expect(await partition.bodies()).toEqual(['a']);
  });

  test("a purge forgets tasks' keys and request ids, and keeps the status of those that finished", async () => {
    const partition = await partitionWith(POLICY);
    const submit = (id, key) => partition.send(id, { id, task: { priority: 0, key } });
    submit('finished');
    partition.call('complete', [{ ...(await take(partition, 1, 30))[0], result: 'old' }]);
    submit('waiting');
    submit('keyed', 'k');
    await step(partition);
    partition.configure(PURGE);
    await step(partition);
    expect(await partition.call('status', 'finished')).toMatchObject({ result: 'old' });
    for (const [id, key] of [['finished'], ['waiting'], ['same key', 'k']]) submit(id, key);
    vi.advanceTimersByTime(1000);
    await step(partition);
    expect(await partition.bodies()).toEqual(['finished', 'waiting', 'same key']);
    partition.call('complete', await take(partition, 1, 30));
    expect((await partition.call('status', 'finished')).result).toBeUndefined();
  });

  test('a purged dead letter does not come back when its arrival is repeated', async () => {
    const partition = await partitionWith();
    const message = { id: 'a', bytes: 1, since: Date.now(), move: { kind: 'dead', id: 'move' } };
    partition.call('adopt', 'source', [{ message, content: { body: 'a' } }]);
    partition.configure(PURGE);
    await step(partition);
    partition.call('adopt', 'source', [{ message, content: { body: 'a' } }]);
    expect(await partition.bodies()).toEqual([]);
  });

  test('visibility can be changed after the timeout, until the next delivery and within 12 hours', async () => {
    const partition = await partitionWith();
    partition.send('m');
    const [receipt] = await take(partition, 1, 1);
    vi.advanceTimersByTime(2000);
    await step(partition);
    expect(extend(partition, receipt, 43_199)).toBe('InvalidParameterValue');
    expect(extend(partition, receipt, 10)).toBe('accepted');
    vi.advanceTimersByTime(9999);
    expect(await partition.bodies()).toEqual([]);
    vi.advanceTimersByTime(1);
    expect(await partition.bodies()).toEqual(['m']);
    expect(extend(partition, receipt, 10)).toBe('MessageNotInflight');
  });

  test('a late change closes a FIFO group again, unless another consumer has had the group', async () => {
    const partition = await partitionWith(FIFO);
    for (const body of '123') partition.send(body, { group: 'g' });
    const [, second] = await take(partition, 2, 1);
    vi.advanceTimersByTime(1000);
    await step(partition);
    expect(extend(partition, second, 5)).toBe('accepted');
    expect(await partition.bodies()).toEqual([]);
    vi.advanceTimersByTime(5000);
    const first = await take(partition, 1, 30);
    await step(partition);
    expect(extend(partition, second, 5)).toBe('MessageNotInflight');
    partition.call('remove', first);
    expect(await partition.bodies()).toEqual(['2', '3']);
  });

  test('a late change keeps a message from the dead-letter queue, but does not call it back', async () => {
    const partition = await partitionWith({ RedrivePolicy: { ...POLICY.RedrivePolicy, maxReceiveCount: 1 } });
    partition.send('m');
    const [receipt] = await take(partition, 1, 1);
    vi.advanceTimersByTime(1000);
    await step(partition);
    expect(extend(partition, receipt, 5)).toBe('accepted');
    await partition.bodies();
    expect(partition.values.get('message/q.0/id1').move).toBeUndefined();
    vi.advanceTimersByTime(5000);
    await partition.bodies();
    expect(extend(partition, receipt, 5)).toBe('MessageNotInflight');
  });
});

test('a send or an arrival that is repeated adds nothing, and a full queue takes the first that fit', async () => {
  const partition = await partitionWith({ MaxDepth: 2 });
  const arrival = (id) => ({
    message: { id, bytes: 1, since: Date.now(), move: { kind: 'dead', id: `move-${id}` } },
    content: { body: id },
  });
  for (let repeat = 0; repeat < 2; repeat++) {
    partition.send('sent', { id: 'same' });
    expect(partition.call('adopt', 'source', [arrival('a'), arrival('b')])).toBe(1);
  }
  expect(await partition.bodies()).toEqual(['sent', 'a']);
});

test('rows of a later format are refused', async () => {
  const partition = await partitionWith();
  partition.values.get('partition/q.0').queue.format = 2;
  await expect(partition.reload()).rejects.toThrow('format 2');
});

test("a pod's idea of the database's time is corrected by quick answers, and not spoilt by slow ones", () => {
  const clock = new SharedClock(9000);
  clock.observe(5100, 100, 102);
  expect(clock.at(200)).toBe(5200);
  clock.observe(5301, 300, 60_000);
  expect(clock.at(60_000)).toBe(65_000);
  clock.observe(80_000, 70_000, 70_002);
  expect(clock.at(70_002)).toBe(80_000);
});

test.each([
  [[], [{ body: '1' }, { body: '2' }]],
  [[], [{ body: '1', abandons: true }, { body: '1', gotAt: 15 }, { body: '2' }]],
  [['2 was lost'], [{ body: '1' }, { body: '2', abandons: true }]],
  [['1 was held twice'], [{ body: '1' }, { body: '1', gotAt: 14 }, { body: '2' }]],
  [['2 overtook its group'], [{ body: '2' }, { body: '1' }]],
  [['1 came before it was due'], [{ body: '1', gotAt: 4 }, { body: '2' }]],
  [['1 was not deduplicated'], [{ body: '1' }, { body: '1', id: 'copy' }, { body: '2' }]],
])('the judge of histories finds %j', (violations, deliveries) => {
  const sends = new Map(['1', '2'].map((body) => [body, { group: 'g', dueAt: 5 }]));
  expect(
    violationsIn(
      sends,
      deliveries.map((each) => ({ id: each.body, askedAt: 5, gotAt: 6, ...each })),
      10,
    ),
  ).toEqual(violations);
});

test('one message wakes one watching pod, its own first, and the next if that one does not come for it', async () => {
  let ready = 0;
  const [watchers, woken] = [new Watchers(() => ready), []];
  for (const pod of 'bac')
    void watchers.wait(new AbortController().signal, pod === 'a').then(() => woken.push(pod));
  const after = async (count, waitMs) => {
    ready = count;
    watchers.follow();
    await vi.advanceTimersByTimeAsync(waitMs);
    return woken.join('');
  };
  expect(await after(1, 19)).toBe('a');
  expect(await after(1, 1)).toBe('ab');
  expect(await after(0, 1000)).toBe('ab');
  expect(await after(1, 0)).toBe('abc');
});

test('a load sorts any number of rows', () => {
  const ranks = Array.from({ length: 50_000 }, (_, index) => (index * 7919) % 20_011);
  expect([...ascending(ranks, (rank) => rank)].join()).toBe(ranks.toSorted((a, b) => a - b).join());
});
