import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { ShardSetError } from '../../../client/error.js';
import { RenewedHold } from '../../../client/holds/renewed-hold.js';
import { SlowHandlers } from '../../../client/holds/slow-handlers.js';
import { nextTurn } from '../../../client/pace.js';
import { MAX_HANDLER_HOLDS } from '../../../core/limits.js';

/** Stands in for the sidecar. While `failure` is set, each call gets that code. */
class Sidecar {
  calls = 0;
  failure;
  /** Id to key. */
  open = new Map();

  async call({ method, path, body }) {
    this.calls++;
    if (this.failure) throw new ShardSetError(this.failure, 'refused');
    const [, , , id = `${this.calls}`, renew] = path.split('/');
    if (method === 'DELETE') this.open.delete(id);
    else if (!renew) this.open.set(id, JSON.parse(body).key);
    return { json: () => ({ id, shard: 0, epoch: 1 }) };
  }

  get keys() {
    return [...this.open.values()];
  }
}

const grant = () => ({ isClosing: false, signal: new AbortController().signal });
let sidecar, slow;

async function pass(ms) {
  await vi.advanceTimersByTimeAsync(ms);
  await nextTurn();
}

beforeEach(() => {
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'setInterval', 'clearInterval', 'performance'] });
  sidecar = new Sidecar();
  slow = new SlowHandlers(sidecar);
});
afterEach(() => vi.useRealTimers());

test('a hold outlasts renewals that fail for a while, and is lost when they fail for its lifetime', async () => {
  const { signal } = await RenewedHold.take(sidecar, 'k');
  sidecar.failure = 'unavailable';
  await pass(25_000);
  sidecar.failure = undefined;
  await pass(120_000);
  expect(signal.aborted).toBe(false);
  sidecar.failure = 'unavailable';
  await pass(30_000);
  expect(signal.reason).toMatchObject({ code: 'hold_ended', message: expect.stringContaining('renewed') });
  expect(vi.getTimerCount()).toBe(0);
});

test('a hold that the sidecar no longer knows is lost at its next renewal', async () => {
  const { signal } = await RenewedHold.take(sidecar, 'k');
  sidecar.failure = 'hold_ended';
  await pass(10_000);
  expect(signal.reason.message).toContain('the sidecar has ended it');
});

test('a sidecar with no holds gives the app a clear error, and is seldom asked for a slow handler', async () => {
  sidecar.failure = 'not_found';
  await expect(RenewedHold.take(sidecar, 'k')).rejects.toThrow('this sidecar has no holds');
  slow.begin(grant(), 'k');
  await pass(50_000);
  expect(sidecar.calls).toBe(2);
  sidecar.failure = undefined;
  await pass(15_000);
  expect(sidecar.keys).toEqual(['k']);
});

test('fast handlers share one timer, and cost no call', async () => {
  const handlers = grant();
  for (let round = 0; round < 10; round++) {
    const runs = ['a', 'b', 'c'].map((key) => slow.begin(handlers, key));
    expect(vi.getTimerCount()).toBe(1);
    await pass(700);
    expect(runs.map((run) => slow.end(run))).toEqual([undefined, undefined, undefined]);
  }
  await pass(250);
  expect([sidecar.calls, vi.getTimerCount()]).toEqual([0, 0]);
});

test("a long handler's hold lasts until a slow one that was queued behind it has its own", async () => {
  const handlers = grant();
  const first = slow.begin(handlers, 'k');
  await pass(3000);
  void slow.end(first, () => true);
  const second = slow.begin(handlers, 'k');
  for (let ms = 0; ms < 3000; ms += 50) {
    await pass(50);
    expect(sidecar.keys).toContain('k');
  }
  await slow.end(second, () => false);
  expect(sidecar.keys).toEqual([]);
});

test('overlapping handlers of one key that are not long leave moments with no hold', async () => {
  const handlers = grant();
  let last = slow.begin(handlers, 'k');
  await pass(300);
  for (let round = 0; round < 5; round++) {
    const next = slow.begin(handlers, 'k');
    await pass(900);
    await slow.end(last);
    expect(sidecar.keys).toEqual([]);
    last = next;
  }
});

test('very many slow handlers leave room for the holds of the app, and every shard is held to the last', async () => {
  const [crowded, other] = [grant(), grant()];
  const runs = Array.from({ length: 3 * MAX_HANDLER_HOLDS }, (_, index) => slow.begin(crowded, `k${index}`));
  slow.begin(other, 'alone');
  await pass(2500);
  expect(sidecar.open.size).toBe(MAX_HANDLER_HOLDS + 1);
  await Promise.all(runs.slice(0, -1).map((run) => slow.end(run)));
  expect(sidecar.keys).toEqual([expect.stringMatching(/^k/), 'alone']);
});
