import fc from 'fast-check';
import { expect, test } from 'vitest';
import { ServingClock } from '../../../examples/locks/clock.js';
import { RegisteredSessions } from '../../../examples/locks/registered-sessions.js';
import { History } from '../../../examples/locks/history.js';
import * as limits from '../../../examples/locks/limits.js';
import { Locks } from '../../../examples/locks/locks.js';
import { OWNER_TOO_OLD, SESSION_ENDED } from '../../../examples/locks/protocol.js';
import { SessionChecks } from '../../../examples/locks/session-checks.js';
import { Sessions } from '../../../examples/locks/sessions.js';
import { deadlineOf, earlierOf, timeLeftAfterWait } from '../../../examples/locks/time-left.js';
import { TtlClock } from '../../../examples/locks/ttl-clock.js';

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
  const [sessions, registered, history] = [Sessions, RegisteredSessions, History].map(
    (Part) => new Part(writer, stored),
  );
  const shard = { nowMs: 0, reload: () => load([], rows) };
  const clock = new TtlClock(writer, stored, () => shard.nowMs);
  const locks = new Locks(writer, stored, registered, history, clock, () => undefined);
  for (const session of sessionIds) registered.add(session, 1000);
  const asked = [];
  const verify = () => new Promise((resolve, reject) => asked.push({ resolve, reject }));
  return Object.assign(shard, {
    rows,
    sessions,
    registered,
    history,
    locks,
    asked,
    checks: new SessionChecks(registered, locks, verify, () => shard.nowMs),
    try: (...attempt) => locks.acquire(attemptOf(...attempt), { owner: '', waits: false }, shard.nowMs),
    wait: (...attempt) => locks.acquire(attemptOf(...attempt), { owner: '', waits: true }, shard.nowMs),
    waitWithTtl: (session, ttlMs, attempt = 1) =>
      locks.acquire(attemptOf(session, attempt), { owner: '', waits: true, ttlMs }, shard.nowMs),
    advance(ms) {
      shard.nowMs += ms;
      locks.expire();
    },
    timeLeft: () => locks.timeLeft('x', shard.nowMs),
    holder: () => locks.read('x').holder?.session,
  });
}

test('a session has a whole TTL after a heartbeat and after a load, and its expiry is final', () => {
  const { sessions, reload } = load();
  sessions.open('s', 1000, 0);
  sessions.heartbeat('s', 999);
  expect(sessions.verify('s', undefined, 1998)).toEqual({ remainingMs: 1, ttlMs: 1000 });
  const next = reload().sessions;
  expect(next.verify('s', undefined, 0)).toEqual({ remainingMs: 1000, ttlMs: 1000 });
  expect(next.heartbeat('s', 1000)).toEqual(SESSION_ENDED);
  expect(reload().sessions.heartbeat('s', 0)).toEqual(SESSION_ENDED);
});

test('a stall does not use up TTLs', () => {
  const clock = new ServingClock(5000);
  clock.tick(5100);
  expect(clock.at(5200)).toBe(200);
  expect(clock.at(65_000)).toBe(600);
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
    expect(shard.holder()).toBe('s');
    expect(shard.asked.length).toBe(1);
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
  expect(shard.holder()).toBe('here');
  expect(shard.wait('gone').code).toBe('attempt_over');
  shard.wait('here');
  const next = shard.reload();
  next.locks.dropAbandoned(Infinity);
  expect(next.holder()).toBe('here');
});

test("a lock expires at its own TTL, and the next waiter's starts at its grant", () => {
  const shard = load(['s', 'next']);
  const { token } = shard.waitWithTtl('s', 500);
  shard.waitWithTtl('next', 300);
  shard.advance(499);
  shard.waitWithTtl('s', 500);
  shard.locks.renew('s', 'x', token);
  expect({ holder: shard.holder(), leftMs: shard.timeLeft() }).toEqual({ holder: 's', leftMs: 1 });
  shard.advance(1);
  expect(shard.timeLeft()).toBe(300);
  expect(shard.history.since('x', token).events).toMatchObject([
    { type: 'expired', token },
    { type: 'acquired', session: 'next', token: token + 2 },
  ]);
  expect(shard.locks.extend('s', 'x', token, 500).code).toBe('not_holder');
  expect(shard.locks.release('s', 'x', token).code).toBe('not_holder');
  expect(shard.waitWithTtl('s', 500).code).toBe('attempt_over');
});

test('a released TTL does not end the next hold, which cannot be given one later', () => {
  const shard = load(['s']);
  shard.locks.release('s', 'x', shard.waitWithTtl('s', 500).token);
  const { token } = shard.try('s', 2);
  expect(shard.locks.extend('s', 'x', token, 1).error).toContain('without a TTL');
  shard.advance(1000);
  expect(shard.history.version).toBe(token);
  expect(shard.timeLeft()).toBeNull();
});

test('through any extensions and reloads, a TTL is never cut short, and each reload adds at most a second', () => {
  const step = fc.tuple(
    fc.constantFrom('pass', 'pass', 'extend', 'reload'),
    fc.integer({ min: 1, max: 4000 }),
  );
  fc.assert(
    fc.property(fc.array(step, { minLength: 20 }), (steps) => {
      let shard = load(['s']);
      const { token } = shard.waitWithTtl('s', 8000);
      let [promisedMs, slackMs] = [8000, 0];
      for (const [action, ms] of steps) {
        if (action === 'pass') {
          shard.advance(ms);
          promisedMs -= ms;
        } else if (action === 'extend') {
          shard.locks.extend('s', 'x', token, ms);
          promisedMs = Math.max(promisedMs, ms);
        } else {
          shard = shard.reload();
          slackMs += limits.TTL_CLOCK_SAVE_MS;
        }
        if (!shard.holder()) return void expect(promisedMs).toBeLessThanOrEqual(0);
        expect(shard.timeLeft()).toBeGreaterThanOrEqual(Math.max(1, promisedMs));
        expect(shard.timeLeft()).toBeLessThanOrEqual(promisedMs + slackMs);
      }
    }),
  );
});

test('a grant that a 0.1.0 owner made to a waiter with a TTL gets that TTL at the next load, once', () => {
  const row = [{ ...attemptOf('s'), owner: '', token: 1, isTold: true, ttlMs: 5000 }];
  const shard = load(['s'], new Map([['lock/x', JSON.stringify({ format: 1, row })]]));
  shard.advance(2000);
  expect(shard.reload().timeLeft()).toBe(3000);
});

test('a grant that was not delivered has only the time until it is taken back', () => {
  const shard = load(['s', 'next']);
  const { token } = shard.try('s');
  shard.wait('next');
  shard.advance(4000);
  shard.locks.release('s', 'x', token);
  expect(shard.timeLeft()).toBe(limits.WAITER_TIMEOUT_MS - 4000);
  shard.wait('next');
  expect(shard.timeLeft()).toBeNull();
});

test.each([
  [{ remainingMs: 1, ttlMs: 2000 }, undefined],
  [
    { remainingMs: 1, ttlMs: 1999 },
    { code: 'bad_request', error: expect.stringContaining('(1.999 s)') },
  ],
  [{ remainingMs: 2000 }, undefined],
  [{ remainingMs: 1999 }, OWNER_TOO_OLD],
])("a lock's TTL of 2 s is checked against a session with %j", async (status, refusal) => {
  const { checks, asked } = load();
  const checked = checks.checkLockTtl('s', 2000);
  asked[0].resolve(status);
  expect(await checked).toEqual(refusal);
});

test('the time left is rounded down, is never negative, and is left out if a part of it is unknown', () => {
  expect(timeLeftAfterWait(9000, 0, 7000.4)).toEqual({ expiresInSeconds: 1.999, waitedSeconds: 7 });
  expect(timeLeftAfterWait(5000, 0, 7000)).toEqual({ expiresInSeconds: 0, waitedSeconds: 5 });
  expect(earlierOf(9000, deadlineOf(0, null))).toBe(9000);
  expect(timeLeftAfterWait(earlierOf(9000, deadlineOf(0, undefined)), 0, 1)).toEqual({});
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
  expect(page.events[0].version).toEqual(oldest + 1);
  expect(page.events.length).toEqual(limits.MAX_EVENTS_PER_RESPONSE);
  expect(shard.history.since('x', page.version).events[0].version).toBe(page.events.at(-1).version + 1);
});

test('a full queue refuses the next waiter', () => {
  const shard = load(['s']);
  for (let attempt = 0; attempt <= limits.MAX_WAITERS_PER_LOCK; attempt++) shard.wait('s', attempt + 1);
  expect(shard.wait('s', 9999).code).toBe('full');
  expect(shard.locks.read('x').waiters).toEqual(limits.MAX_WAITERS_PER_LOCK);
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
        else locks.acquire(request, { owner: `${session}${attempt}`, waits: action === 'wait' }, 0);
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
