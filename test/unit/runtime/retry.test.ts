import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { retry } from '../../../runtime/retry.js';

beforeEach(() => {
  vi.useFakeTimers();
  // The shortest pause of each step: 25 ms, 50 ms, and so on.
  vi.spyOn(Math, 'random').mockReturnValue(0);
});
afterEach(() => {
  vi.useRealTimers();
  vi.restoreAllMocks();
});

const fail = () => Promise.reject(new Error('down'));

test('the first try is at once, and the pauses grow to their limit until a try makes progress', async () => {
  const [startMs, triedAtMs, counts] = [performance.now(), [], []];
  const attempt = (resetBackoff) => {
    triedAtMs.push(performance.now() - startMs);
    if (triedAtMs.length === 5) resetBackoff();
    return triedAtMs.length === 6 ? 'done' : fail();
  };
  const result = retry(attempt, { maxDelayMs: 200, onFailure: (_error, failures) => counts.push(failures) });
  expect(triedAtMs).toEqual([0]);
  await vi.runAllTimersAsync();
  expect(await result).toBe('done');
  expect(triedAtMs).toEqual([0, 25, 75, 175, 275, 300]);
  expect(counts).toEqual([1, 2, 3, 4, 1]);
});

test('the signal ends a pause, and no try follows it', async () => {
  const [stop, attempt] = [new AbortController(), vi.fn(fail)];
  const options = { maxDelayMs: 200, signal: stop.signal, onFailure: () => undefined };
  const result = retry(attempt, options);
  await vi.advanceTimersByTimeAsync(10);
  stop.abort();
  expect([await result, await retry(attempt, options)]).toEqual([undefined, undefined]);
  expect({ tries: attempt.mock.calls.length, timers: vi.getTimerCount() }).toEqual({ tries: 1, timers: 0 });
});

test('`onFailure` gives up by throwing', async () => {
  const onFailure = (error) => {
    throw error;
  };
  await expect(retry(fail, { maxDelayMs: 200, onFailure })).rejects.toThrow('down');
});
