import { afterEach, beforeEach, describe, expect, test, vi } from 'vitest';
import { nextOccurrence } from '../../../examples/queue/owner/schedules.js';
import { partitionWith, POLICY } from '../../support/queue-partition.js';

const [MINUTE, HOUR, DAY] = [60_000, 3_600_000, 86_400_000];
const START = Date.parse('2027-01-01T00:00:30Z');
beforeEach(() => void vi.useFakeTimers({ now: START }));
afterEach(() => void vi.useRealTimers());

async function tasksWith(settings) {
  const partition = await partitionWith({ ...POLICY, ...settings });
  const take = async (most = 1) =>
    (await partition.call('receive', most, 30)).map(({ message, content }) => ({
      id: message.id,
      secret: message.receipt.secret,
      ...content,
    }));
  return {
    ...partition,
    take,
    submit: (id, body, { key, ...more } = {}) =>
      partition.send(body, { id, task: { priority: 0, key, fingerprint: body }, ...more }),
    fail: async (more) => partition.call('fail', [{ ...(await take())[0], error: 'no', ...more }]),
    schedule: (more) =>
      partition.call('setSchedule', {
        name: 's',
        cron: '* * * * *',
        timeZone: 'UTC',
        catchUpSeconds: 3600,
        template: { content: { body: 'tick' }, bytes: 4, priority: 0 },
        ...more,
      }),
    /** Completes what is queued, and returns each task's occurrence in minutes from midnight. */
    async occurrences() {
      const taken = await take(10_000);
      partition.call('complete', taken);
      return taken.map(
        ({ attributes }) => (attributes['shardset.task.scheduledFor'].StringValue - START + 30_000) / MINUTE,
      );
    },
    listed: () => partition.call('listSchedules', '').schedules,
  };
}

describe('a request id', () => {
  test.each(['waiting', 'succeeded', 'dead', 'coalesced'])(
    'of a %s task is refused with another body, also after a move',
    async (state) => {
      const tasks = await tasksWith();
      if (state === 'coalesced') tasks.submit('earlier', 'z', { key: 'k' });
      const { id } = tasks.submit('r', 'a', { key: 'k' });
      if (state === 'dead') await tasks.fail({ isPermanent: true });
      else if (state !== 'waiting') tasks.call('complete', await tasks.take());
      await tasks.reload();
      expect(tasks.submit('r', 'b', { key: 'k' }).error.message).toContain('already used');
      expect(tasks.submit('r', 'a', { key: 'k' }).id).toBe(id);
      expect(await tasks.bodies()).toEqual(state === 'waiting' ? ['a'] : []);
    },
  );

  test('that was coalesced or reserved is forgotten at a purge', async () => {
    const tasks = await tasksWith();
    for (const id of 'ab') tasks.submit(id, id, { key: 'k' });
    tasks.call('reserveRequests', [{ id: 'c', fingerprint: 'c' }]);
    await tasks.reload();
    tasks.configure({ version: 2, purged: { by: 'x' } });
    for (const id of 'bc') tasks.submit(id, `new ${id}`);
    expect(await tasks.bodies()).toEqual(['new b', 'new c']);
  });

  test('that two dead tasks share loses neither in the dead-letter queue', async () => {
    const dead = await tasksWith();
    const arrivals = [1, 2].map((serial) => ({
      message: {
        id: '00id',
        bytes: 1,
        since: START,
        task: { serial },
        move: { kind: 'dead', id: `move${serial}` },
      },
      content: { body: `${serial}` },
    }));
    dead.call('adopt', 'source', arrivals);
    vi.advanceTimersByTime(HOUR);
    dead.call('adopt', 'source', arrivals);
    expect(await dead.bodies()).toEqual(['1', '2']);
  });
});

test('the latest payload wins in memory and in the store, and a late repeat does not undo it', async () => {
  const tasks = await tasksWith();
  const replace = (body, bytes) => tasks.submit(body, body, { key: 'k', replaces: true, bytes });
  replace('first', 1);
  replace('second', 1);
  replace('too large to cache', 1000);
  replace('second', 1);
  const [taken] = await tasks.take();
  expect(taken.body).toBe('too large to cache');
  replace('next', 1);
  tasks.call('giveBack', [taken]);
  replace('last', 1);
  await tasks.reload();
  expect(await tasks.bodies()).toEqual(['too large to cache', 'last']);
});

test('weights hold under the next owner, however many tasks a receive takes', async () => {
  const tasks = await tasksWith();
  tasks.call('setWeight', 'a', 3);
  for (const group of 'aaaaaaabbbcc') tasks.send(group, { group });
  await tasks.reload();
  let order = '';
  for (const most of [2, 1, 4, 10]) for (const { body } of await tasks.take(most)) order += body;
  expect(order).toBe('aaabcaaabcab');
});

test('a retry that is due after the retention period does not expire first, and the last attempt still dies', async () => {
  const RedrivePolicy = { ...POLICY.RedrivePolicy, maxReceiveCount: 2 };
  const tasks = await tasksWith({ MessageRetentionPeriod: 60, RedrivePolicy });
  tasks.submit('t', 'a');
  await tasks.fail({ retryAfterMs: HOUR });
  vi.advanceTimersByTime(HOUR - 1);
  expect(await tasks.call('status', 't')).toMatchObject({ state: 'retrying', runAt: START + HOUR });
  vi.advanceTimersByTime(1);
  await tasks.fail({ retryAfterMs: HOUR });
  expect(await tasks.call('status', 't')).toMatchObject({ state: 'dead', attempts: 2 });
});

test.each([
  [345_600, 15 * MINUTE],
  [60, 30_000],
])(
  'with a retention of %i s, a task that nobody handles is a dead letter after %i ms',
  async (seconds, graceMs) => {
    const tasks = await tasksWith({ MessageRetentionPeriod: seconds });
    tasks.submit('t', 'a');
    let status;
    do {
      await tasks.fail({ isUnhandled: true });
      status = await tasks.call('status', 't');
      if (status.runAt) vi.advanceTimersByTime(status.runAt - Date.now());
    } while (status.state === 'retrying' && Date.now() < START + HOUR);
    expect(status).toMatchObject({ state: 'dead', attempts: 1 });
    expect(Date.now() - START).toBeGreaterThanOrEqual(graceMs);
    expect(Date.now() - START).toBeLessThan(1.2 * graceMs);
  },
);

describe('a schedule', () => {
  test('submits each occurrence once, by its timer, and late when it had no owner', async () => {
    const tasks = await tasksWith();
    tasks.schedule();
    vi.advanceTimersByTime(MINUTE);
    expect([...tasks.values.keys()].filter((key) => key.startsWith('message/'))).toHaveLength(1);
    tasks.stop();
    vi.advanceTimersByTime(3 * MINUTE);
    await tasks.reload();
    tasks.schedule();
    await tasks.reload();
    expect(await tasks.occurrences()).toEqual([1, 2, 3, 4]);
  });

  test('skips what is later than catchUpSeconds, and says so', async () => {
    const tasks = await tasksWith();
    tasks.schedule({ catchUpSeconds: 4 * 3600 });
    tasks.stop();
    vi.advanceTimersByTime(DAY);
    await tasks.reload();
    vi.advanceTimersByTime(10);
    expect(await tasks.occurrences()).toEqual(Array.from({ length: 240 }, (_, index) => 1201 + index));
    expect(tasks.listed()[0].skipped).toEqual({ from: START + 30_000, until: START + 20 * HOUR });
  });

  test('waits for room in a full queue, and says why', async () => {
    const tasks = await tasksWith({ MaxDepth: 2 });
    tasks.schedule();
    vi.advanceTimersByTime(3 * MINUTE);
    expect(tasks.listed()[0].error).toContain('MaxDepth');
    expect(await tasks.occurrences()).toEqual([1, 2]);
    vi.advanceTimersByTime(1000);
    expect(await tasks.occurrences()).toEqual([3]);
    expect(tasks.listed()[0].error).toBeUndefined();
  });

  test('follows a new pattern, outlasts a purge, and ends when it is deleted', async () => {
    const tasks = await tasksWith();
    tasks.schedule();
    tasks.schedule({ cron: '*/5 * * * *' });
    tasks.configure({ version: 2, purged: { by: 'x' } });
    vi.advanceTimersByTime(10 * MINUTE);
    tasks.call('deleteSchedule', 's');
    await tasks.reload();
    vi.advanceTimersByTime(10 * MINUTE);
    expect(await tasks.occurrences()).toEqual([5, 10]);
  });

  test.each(['this release', '0.1.0, which kept the partition', '0.1.0, which dropped it'])(
    'leaves no rows when its queue is deleted by %s',
    async (by) => {
      const tasks = await tasksWith();
      tasks.schedule();
      tasks.call('reserveRequests', [{ id: 'r', fingerprint: 'f' }]);
      const deleted = { at: START };
      if (by === 'this release') tasks.configure({ version: 2, deleted });
      else {
        if (by.includes('kept')) tasks.values.get('partition/q.0').queue.deleted = deleted;
        else tasks.values.delete('partition/q.0');
        await tasks.reload();
      }
      vi.advanceTimersByTime(2 * HOUR);
      expect([...tasks.values.keys()]).toEqual([]);
    },
  );

  test.each([
    ['a skipped time runs at the change', '30 2 * * *', '2027-03-28T00:00Z', '03-28T01:00 03-29T00:30'],
    ['a repeated time runs once', '30 2 * * *', '2027-10-31T00:00Z', '10-31T00:30 11-01T01:30'],
    ['an hourly pattern runs in both hours', '30 * * * *', '2027-10-31T00:00Z', '10-31T00:30 10-31T01:30'],
  ])('when the clocks change, %s', (_, cron, from, expected) => {
    const first = nextOccurrence(cron, 'Europe/Berlin', Date.parse(from));
    const times = [first, nextOccurrence(cron, 'Europe/Berlin', first)];
    expect(times.map((at) => new Date(at).toISOString().slice(5, 16)).join(' ')).toBe(expected);
  });
});

test('metrics count throughput and the wait for a first start, and outlast the partition for a while', async () => {
  const tasks = await tasksWith({ RetryBaseSeconds: 0 });
  expect(await tasks.metrics()).toMatchObject({
    queue_dead_letters_total: 0,
    queue_time_to_start_seconds_count: 0,
  });
  for (const id of 'aab') tasks.submit(id, id, { key: 'k', runAt: START + MINUTE });
  vi.advanceTimersByTime(MINUTE + 7000);
  await tasks.fail();
  tasks.call('complete', await tasks.take());
  expect(await tasks.metrics(false)).toEqual({
    queue_sent_total: 1,
    queue_coalesced_total: 1,
    queue_received_total: 2,
    queue_failed_attempts_total: 1,
    queue_completed_total: 1,
    queue_expired_total: 0,
    queue_dead_letters_total: 0,
    queue_time_to_start_seconds_count: 1,
    queue_time_to_start_seconds_sum: 7,
  });
  vi.advanceTimersByTime(20 * MINUTE);
  expect(await tasks.metrics(false)).toEqual({});
});
