import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { nextCronTime } from '../../../store/alarms/cron.js';
import { TimerHeap } from '../../../core/alarms/timer-heap.js';
import * as rules from '../../../core/alarms/alarms.js';
import { MAX_ALARM_BYTES, MAX_ALARM_RETRY_MS, MAX_ALARMS } from '../../../core/limits.js';

const NOW = Date.parse('2026-03-27T12:00:00Z');
const add = (alarms, name, time, message = 1, nowMs = NOW) =>
  rules.schedule(alarms, { name, time, message }, nowMs, nextCronTime);
const one = (time, message) => add([], 'a', time, message);
const deliver = (alarms, nowMs) =>
  rules.afterDelivery(alarms, rules.firstDue(alarms, nowMs), nowMs, nextCronTime);

function occurrences(time, count, fromMs = NOW) {
  let alarms = add([], 'a', time, 1, fromMs);
  return Array.from({ length: count }, () => {
    const dueMs = rules.nextWakeMs(alarms);
    alarms = deliver(alarms, dueMs);
    return new Date(dueMs).toISOString().slice(5, 16);
  });
}

describe('when an alarm is due', () => {
  test.each([
    [{ at: new Date(NOW + 5) }, NOW + 5],
    [{ at: NOW - 1000 }, NOW - 1000],
    [{ afterMs: 0 }, NOW],
    [{ afterMs: 0.1, cron: undefined }, NOW + 1],
    [{ everyMs: 30 }, NOW + 30],
    [{ cron: '*/10 * * * * *' }, NOW + 10_000],
    [{ cron: '@daily' }, NOW + 12 * 3_600_000],
  ])('%j, and no sooner', (time, dueMs) => {
    expect(rules.firstDue(one(time), dueMs - 1)).toBeUndefined();
    expect(rules.firstDue(one(time), dueMs)).toMatchObject({ name: 'a', dueMs });
  });

  test('one delivery stands for all that were missed, and the next is on the first grid', () => {
    expect(deliver(one({ afterMs: 5 }), NOW + 10_000)).toEqual([]);
    expect(rules.nextWakeMs(deliver(one({ everyMs: 1000 }), NOW + 7300))).toBe(NOW + 8000);
    expect(rules.nextWakeMs(deliver(one({ everyMs: 1000 }), NOW + 7000))).toBe(NOW + 8000);
    expect(rules.nextWakeMs(deliver(one({ cron: '* * * * *' }), NOW + 330_000))).toBe(NOW + 360_000);
  });

  test('a daily cron comes once on the days on which its zone skips or repeats its hour', () => {
    const time = { cron: '30 2 * * *', timeZone: 'Europe/Berlin' };
    expect(occurrences(time, 3)).toEqual(['03-28T01:30', '03-29T01:00', '03-30T00:30']);
    expect(occurrences(time, 2, Date.parse('2026-10-24T12:00:00Z'))).toEqual(['10-25T00:30', '10-26T01:30']);
  });

  test('a cron that has had its last occurrence is removed', () => {
    const alarms = one({ cron: '0 0 0 1 1 * 2027' });
    expect(deliver(alarms, rules.nextWakeMs(alarms))).toEqual([]);
  });

  test('scheduling a name again replaces it, but one that repeats as before keeps its next occurrence', () => {
    const again = (first, second, message) => add(one(first), 'a', second, message, NOW + 700);
    expect(again({ afterMs: 1000 }, { afterMs: 1000 })).toMatchObject([{ dueMs: NOW + 1700 }]);
    expect(again({ everyMs: 1000 }, { everyMs: 2000 })).toMatchObject([{ dueMs: NOW + 2700 }]);
    expect(again({ everyMs: 500 }, { everyMs: 500 }, 2)).toMatchObject([{ dueMs: NOW + 500, json: '2' }]);
    const alarms = one({ cron: '@hourly' });
    expect(add(alarms, 'a', { cron: '@hourly' }, 1, NOW + 7_200_000)).toBe(alarms);
  });
});

describe('failures', () => {
  test('put off only that occurrence, for longer each time, up to a limit', () => {
    let alarms = add(one({ everyMs: 10 }), 'b', { afterMs: 20 });
    const pauses = Array.from({ length: 30 }, () => {
      alarms = rules.afterAttempt(alarms, rules.nextAttempt(alarms[0]), 'failed', NOW + 20, 1);
      return alarms[0].retryAtMs - NOW - 20;
    });
    expect([...pauses.slice(0, 3), pauses.at(-1)]).toEqual([400, 800, 1600, MAX_ALARM_RETRY_MS]);
    expect(rules.firstDue(alarms, NOW + 20).name).toBe('b');
    const [, next] = rules.afterDelivery(alarms, alarms[0], NOW + 25, nextCronTime);
    expect(next).toEqual({ name: 'a', json: '1', everyMs: 10, dueMs: NOW + 30 });
  });

  test('do not count against an occurrence that was committed after all', () => {
    const alarms = one({ everyMs: 10 });
    const after = deliver(alarms, NOW + 10);
    expect(rules.afterAttempt(after, rules.nextAttempt(alarms[0]), 'failed', NOW + 10, 0)).toBe(after);
  });

  test('count once for each try, from its beginning, and one that never ends is put off the longest', () => {
    const alarms = one({ at: NOW });
    const attempt = rules.nextAttempt(alarms[0]);
    const begun = rules.afterAttempt(alarms, attempt, 'begun', NOW, 0);
    const ended = ['failed', 'gaveWay'].map((how) => rules.afterAttempt(begun, attempt, how, NOW, 0));
    expect(
      [begun, ...ended].map(([alarm]) => [rules.nextAttempt(alarm).number, alarm.retryAtMs - NOW]),
    ).toEqual([
      [2, 6400],
      [2, 200],
      [2, 0],
    ]);
  });

  test('still count when the same occurrence is scheduled again, and not for another', () => {
    const alarms = one({ at: NOW });
    const begun = rules.afterAttempt(alarms, rules.nextAttempt(alarms[0]), 'begun', NOW, 0);
    expect(add(begun, 'a', { at: NOW })).toEqual(begun);
    expect(add(begun, 'a', { at: NOW + 1 })).toEqual(one({ at: NOW + 1 }));
  });
});

describe('bad input', () => {
  test.each([
    [undefined, 'exactly one of'],
    [5000, 'exactly one of'],
    [{ everyMS: 5 }, 'exactly one of'],
    [{ afterMs: 1, everyMs: 1 }, 'exactly one of'],
    [{ everyMs: 1, timeZone: 'UTC' }, 'timeZone only with cron'],
    [{ afterMs: NaN }, /^afterMs must be .* not NaN/],
    [{ afterMs: -1 }, /^afterMs must be .* not -1/],
    [{ afterMs: '5' }, 'not a value of type string'],
    [{ everyMs: 0 }, /^everyMs must be .* from 1/],
    [{ everyMs: Infinity }, 'not Infinity'],
    [{ at: new Date('never') }, /^at must be .* not NaN/],
    [{ cron: 5 }, 'must be strings'],
    [{ cron: '61 * * * *' }, /cannot be used: .*minute/],
    [{ cron: '2030-01-01T00:00:00' }, 'cannot be used'],
    [{ cron: '0 0 30 2 *' }, 'never comes due'],
    [{ cron: '* * * * *', timeZone: 'Mars/Olympus' }, /cannot be used: .*timezone/],
    [{ cron: '* * * * *', timeZone: '' }, 'timeZone is empty'],
  ])('the time %j', (time, error) => expect(() => one(time)).toThrow(error));

  test('names, messages and their number', () => {
    const soon = { afterMs: 1 };
    expect(() => add([], '', soon)).toThrow('the name is empty');
    expect(() => add([], 7, soon)).toThrow('not a string');
    expect(() => add([], 'é'.repeat(129), soon)).toThrow('longer than 256 bytes');
    expect(() => one(soon, { ids: new Set() })).toThrow('message.ids is an instance of Set');
    const half = 'x'.repeat(MAX_ALARM_BYTES / 2);
    expect(() => add(one(soon, half), 'b', soon, half)).toThrow('take at most');
    let full = [];
    for (let index = 0; index < MAX_ALARMS; index++) full = add(full, `${index}`, soon);
    expect(add(full, '0', soon)).toHaveLength(MAX_ALARMS);
    expect(() => add(full, 'more', soon)).toThrow('at most 1000 alarms');
  });
});

test('the stored format is read back, and any other is refused', () => {
  const alarms = add(one({ everyMs: 5 }), '\0🙂', { cron: '@daily' }, { a: ['\n'] });
  expect(rules.parseAlarms(rules.formatAlarms(alarms))).toEqual(alarms);
  expect(rules.parseAlarms('{"formatVersion":1,"alarms":[{"name":"a","json":"1","dueMs":7}]}')).toHaveLength(
    1,
  );
  expect(() => rules.parseAlarms('{"formatVersion":2,"alarms":[]}')).toThrow('format 2');
  expect(() => rules.parseAlarms('{"formatVersion":1,"alarms":[{"name":"a"}]}')).toThrow(
    'break their format',
  );
});

test('an agenda gives its keys in the order of their last times', () => {
  const step = fc.tuple(fc.nat(30), fc.option(fc.nat(1000), { freq: 4 }), fc.nat(40));
  fc.assert(
    fc.property(fc.array(step, { maxLength: 200, size: 'max' }), (steps) => {
      const timers = new TimerHeap();
      let model = new Map();
      const sorted = () => [...model].sort(([, a], [, b]) => a - b);
      for (const [key, time, chance] of steps) {
        if (time === null) [timers, model].forEach((each) => each.delete(`${key}`));
        else [timers, model].forEach((each) => each.set(`${key}`, time * 100 + key));
        if (chance > 0) continue;
        timers.trim(5);
        model = new Map(sorted().slice(0, 5));
      }
      const drained = [];
      for (let first; (first = timers.first); timers.delete(first.key))
        drained.push([first.key, first.dueMs]);
      expect(drained).toEqual(sorted());
    }),
  );
});

describe("an alarm's trace", () => {
  const traceparent = `00-${'a'.repeat(32)}-${'b'.repeat(16)}-01`;
  const traced = (time, trace) =>
    rules.schedule([], { name: 'a', time, message: 1, trace }, NOW, nextCronTime);

  test('is stored, stays through a failed try, and ends with the first occurrence', () => {
    const alarms = rules.parseAlarms(
      rules.formatAlarms(traced({ everyMs: 1000 }, { traceparent, runningAlarm: 'b' })),
    );
    const failed = rules.afterAttempt(alarms, rules.nextAttempt(alarms[0]), 'failed', NOW, 0);
    expect(failed[0].traceparent).toBe(traceparent);
    expect(deliver(failed, NOW + MAX_ALARM_RETRY_MS)[0]).not.toHaveProperty('traceparent');
  });

  test.each([
    { traceparent, runningAlarm: 'a' },
    { traceparent: `${traceparent}\r\nx: y` },
    { traceparent: traceparent.replaceAll('a', '0') },
  ])('is not kept from %j', (trace) => expect(traced({ afterMs: 1 }, trace)).toEqual(one({ afterMs: 1 })));
});
