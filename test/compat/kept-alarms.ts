// Alarms on programs/counters-0.2.0.js, which one pod sets and another must keep.
import { expect } from 'vitest';
import { until } from '../support/http.js';
import { askAll } from './counters-client.js';

const keysThatRang = ({ app }, name) =>
  new Set(app.logs.filter(({ rang }) => rang === name).map(({ key }) => key));
const allRing = (pod, name, keys) =>
  until(`the alarm "${name}" on ${pod.name}`, () => keys.every((key) => keysThatRang(pod, name).has(key)));

/** Sets an alarm of each kind, and waits until one of them has failed. Returns the check for the next owner. */
export async function setAlarms(first, type, keys) {
  const ask = async (pod, message) =>
    (
      await askAll(
        pod,
        keys.map((key) => ({ type, key, message })),
      )
    ).map(({ reply, error }) => reply ?? error);
  const before = await ask(first, {
    alarms: [
      { name: 'later', time: { afterMs: 3_600_000 } },
      { name: 'leap day', time: { cron: '0 3 29 2 *', timeZone: 'Asia/Tokyo' } },
      { name: 'tick', time: { everyMs: 500 } },
      { name: 'retried', time: { afterMs: 0 }, failsOn: first.name },
    ],
  });
  await allRing(first, 'retried', keys);

  return async function expectKeptBy(next) {
    // Nothing has asked these entities there, so their alarms must start them.
    for (const name of ['retried', 'tick']) await allRing(next, name, keys);
    for (const [index, { rings, dueAt }] of (await ask(next, {})).entries()) {
      const { retried, tick, ...pending } = before[index].dueAt;
      expect(Object.keys(pending)).toEqual(['later', 'leap day']);
      expect(dueAt).toEqual({ ...pending, tick: expect.any(Number) });
      expect((dueAt.tick - tick) % 500, 'the period keeps its phase').toBe(0);
      expect(rings).toEqual({
        retried: expect.objectContaining({ dueAt: retried, pod: next.name, times: 1 }),
        tick: expect.objectContaining({ pod: next.name }),
      });
      expect(rings.retried.attempt).toBeGreaterThan(1);
    }
  };
}
