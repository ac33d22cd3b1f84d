import fc from 'fast-check';
import { expect, test } from 'vitest';
import { ServingClock } from '../../examples/locks/clock.js';
import { RegisteredSessions } from '../../examples/locks/registered-sessions.js';
import { History } from '../../examples/locks/history.js';
import * as limits from '../../examples/locks/limits.js';
import { Locks } from '../../examples/locks/locks.js';
import { SESSION_ENDED } from '../../examples/locks/protocol.js';
import { SessionChecks } from '../../examples/locks/session-checks.js';
import { Sessions } from '../../examples/locks/sessions.js';

const CONTACT = { shard: 0, key: 'lock:x' };
const settled = () => new Promise(setImmediate);
const attemptOf = (session, attempt = 1, lock = 'x') => ({ session, lock, attempt });

/** A shard's rules over rows in a map. `reload()` is what a new owner would have. */
function load(sessionIds = [], rows = new Map()) {
  const writer = {
    put: (key, value) => rows.set(key, JSON.stringify(value)),
    delete: (key) => rows.delete(key),
  };
  const stored = new Map([...rows.keys()].sort().map((key) => [key, JSON.parse(rows.get(key))]));
  const [sessions, registered, history] = [Sessions, RegisteredSessions, History].map((Part) => new Part(writer, stored));
  const locks = new Locks(writer, stored, registered, history, () => undefined);
  for (const session of sessionIds) registered.add(session, 1000);
  const asked = [];
  const shard = { rows, sessions, registered, history, locks, asked, nowMs: 0, reload: () => load([], rows) };
  const verify = () => new Promise((resolve, reject) => asked.push({ resolve, reject }));
  return Object.assign(shard, {
    checks: new SessionChecks(registered, locks, verify, () => shard.nowMs),
    try: (...attempt) => locks.acquire(attemptOf(...attempt), '', false, shard.nowMs),
    wait: (...attempt) => locks.acquire(attemptOf(...attempt), '', true, shard.nowMs),
    holder: () => locks.read('x').holder?.session,
  });
}

test('a session has a whole TTL after a heartbeat and after a load, and its expiry is final', () => {
  const { sessions, reload } = load();
  sessions.open('s', 1000, 0);
  sessions.heartbeat('s', 999);
  expect(sessions.verify('s', undefined, 1998)).toEqual({ remainingMs: 1 });
  const next = reload().sessions;
  expect(next.verify('s', undefined, 0)).toEqual({ remainingMs: 1000 });
  expect([next.heartbeat('s', 1000), reload().sessions.heartbeat('s', 0)]).toEqual([
    SESSION_ENDED,
    SESSION_ENDED,
  ]);
});

test('a stall does not use up TTLs', () => {
  const clock = new ServingClock(5000);
  clock.tick(5100);
  expect([clock.at(5200), clock.at(65_000)]).toEqual([200, 600]);
  clock.tick(65_000);
  expect(clock.at(65_100)).toBe(700);
});

test("at its deadline a lock stays held, until the session's shard says that it has ended", async () => {
  const shard = load(['s', 'next']);
  shard.try('s');
  const responses = [
    ({ reject }) => reject(new Error('down')),
    ({ resolve }) => resolve({ remainingMs: 1000 }),
  ];
  for (const response of [...responses, ({ resolve }) => resolve(SESSION_ENDED)]) {
    shard.nowMs += 1000;
    shard.checks.checkDue();
    shard.checks.checkDue();
    expect([shard.holder(), shard.asked.length]).toEqual(['s', 1]);
    response(shard.asked.pop());
    await settled();
  }
  expect(shard.holder()).toBeUndefined();
});

test('a session that ends while it is being registered gets no lock', async () => {
  const shard = load();
  const registrations = [shard.checks.register('s', CONTACT), shard.checks.register('s', CONTACT)];
  shard.checks.end('s');
  for (const { resolve } of shard.asked) resolve({ remainingMs: 1000 });
  expect([...(await Promise.all(registrations)), shard.try('s')]).toEqual(Array(3).fill(SESSION_ENDED));
});

test('a lock is taken back from a waiter that never came for it, and never from one that did', () => {
  const shard = load(['first', 'gone', 'here']);
  const { token } = shard.try('first');
  shard.wait('gone');
  shard.nowMs = 1;
  shard.wait('here');
  shard.locks.release('first', 'x', token);
  shard.locks.dropAbandoned(limits.WAITER_TIMEOUT_MS - 1);
  expect(shard.holder()).toBe('gone');
  shard.locks.dropAbandoned(limits.WAITER_TIMEOUT_MS);
  expect([shard.holder(), shard.wait('gone').code]).toEqual(['here', 'attempt_over']);
  shard.wait('here');
  const next = shard.reload();
  next.locks.dropAbandoned(Infinity);
  expect(next.holder()).toBe('here');
});

test('history and attempts are bounded, and say so when asked for what is forgotten', () => {
  const first = load(['s']);
  for (let attempt = 1; attempt <= limits.EVENTS_KEPT_PER_SHARD; attempt++)
    first.locks.release('s', 'x', first.try('s', attempt).token);
  const shard = first.reload();
  const oldest = limits.EVENTS_KEPT_PER_SHARD;
  expect(shard.rows.size).toBe(limits.EVENTS_KEPT_PER_SHARD + 1);
  expect(shard.try('s', 1)).toMatchObject({
    code: 'attempt_over',
    error: expect.stringContaining('too old'),
  });
  expect(shard.history.since('x', oldest - 1).code).toBe('history_gone');
  const page = shard.history.since('x', oldest);
  expect([page.events[0].version, page.events.length]).toEqual([oldest + 1, limits.MAX_EVENTS_PER_RESPONSE]);
  expect(shard.history.since('x', page.version).events[0].version).toBe(page.events.at(-1).version + 1);
});

test('a full queue refuses the next waiter', () => {
  const shard = load(['s']);
  for (let attempt = 0; attempt <= limits.MAX_WAITERS_PER_LOCK; attempt++) shard.wait('s', attempt + 1);
  expect([shard.wait('s', 9999).code, shard.locks.read('x').waiters]).toEqual([
    'full',
    limits.MAX_WAITERS_PER_LOCK,
  ]);
});

test('rows of another format are refused', () => {
  expect(() => load([], new Map([['lock/x', '{"format":2}']]))).toThrow('"lock/x" has format 2');
});

test('in any order of calls, copies and reloads, no attempt is granted twice and tokens rise', () => {
  const names = ['a', 'b', 'c'];
  const step = fc.tuple(
    fc.constantFrom('try', 'wait', 'wait', 'release', 'release', 'cancel', 'reload', 'absence', 'end'),
    fc.constantFrom(...names),
    fc.integer({ min: 1, max: 3 }),
  );
  fc.assert(
    fc.property(fc.array(step, { minLength: 30, maxLength: 80 }), (steps) => {
      let shard = load(names);
      for (const [action, session, attempt] of steps) {
        const { locks } = shard;
        const request = attemptOf(session, attempt);
        if (action === 'reload') shard = shard.reload();
        else if (action === 'release') locks.release(session, 'x', locks.read('x').holder?.token);
        else if (action === 'cancel') locks.cancel(request);
        else if (action === 'absence') locks.dropAbandoned(limits.WAITER_TIMEOUT_MS);
        else if (action === 'end') locks.endSession(session);
        else locks.acquire(request, `${session}${attempt}`, action === 'wait', 0);
        expect(shard.reload().locks.read('x')).toEqual(shard.locks.read('x'));
      }
      for (const session of names) shard.locks.endSession(session);
      const { events } = shard.history.since('x', 0);
      const grants = events.filter(({ type }) => type === 'acquired');
      expect(new Set(grants.map(({ owner }) => owner)).size).toBe(grants.length);
      expect(events.map(({ token }) => token)).toEqual(
        grants.flatMap((_, index) => Array(2).fill(2 * index + 1)),
      );
      expect([...shard.rows.keys()].filter((key) => !key.startsWith('event/'))).toEqual([]);
    }),
  );
});
