import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { call, until } from '../support/http.js';
import { sql } from '../support/postgres.js';
import { isRunning, ROOT, Scope } from '../support/processes.js';
import { locksAt } from '../support/locks-client.js';

const scope = new Scope();
let cluster, a, b;

beforeAll(async () => {
  const command = [process.execPath, join(ROOT, 'scripts/example.js'), 'locks'];
  const proc = scope.spawn([...command, '--json', '--port=0', '--pods=3', '--shards=8'], {
    TMPDIR: scope.dir,
  });
  scope.defer(() => proc.end('SIGTERM'));
  await until(
    () => `the example: ${proc.stderr}`,
    () => proc.stdout.endsWith('\n') || !proc.alive,
  );
  if (!proc.alive) throw new Error(proc.stderr);
  [cluster] = proc.logs;
  [a, b] = cluster.pods.map(({ appUrl }) => locksAt(appUrl));
});
afterAll(() => scope.close());

const waitersOf = (lock) => expect.poll(async () => (await a.read(lock)).waiters);
const ownerOf = async (key) => (await call(`${cluster.pods[0].url}/v1/locate?key=${key}`)).body.owner?.pod;

/** Each joins once the one before it is in the queue. `granted` is its response. */
async function enqueue(lock, pods) {
  const queue = [];
  for (const pod of pods) {
    const session = await a.open();
    const granted = pod.acquire(session, lock, { attempt: 1, waitSeconds: 300 }, { signal: undefined });
    queue.push({ ...session, granted });
    await waitersOf(lock).toBe(queue.length);
  }
  return queue;
}

async function expectServedInOrder(lock, holder, token, queue) {
  for (const next of queue) {
    expect((await a.release(holder, lock, { token })).status).toBe(200);
    expect((await a.read(lock)).holder.session).toBe(next.session);
    const grant = await next.granted;
    expect(grant.token).toBeGreaterThan(token);
    [holder, token] = [next, grant.token];
  }
}

test('one holder at a time, which alone may renew and release, and only with its token', async () => {
  const lock = 'reports/ü \0?%';
  const [first, second] = [await a.open(), await b.open()];
  const { token } = await a.acquire(first, lock, { owner: '<first>' });
  const seen = await b.read(lock);
  expect(seen).toMatchObject({
    lock,
    holder: { session: first.session, owner: '<first>', token },
    waiters: 0,
  });
  for (const session of [first, second]) expect((await b.acquire(session, lock)).code).toBe('busy');
  for (const verb of ['renew', 'release']) {
    expect((await b[verb](second, lock, { token })).code).toBe('not_holder');
    expect((await b[verb](first, lock, { token: token + 1 })).code).toBe('not_holder');
    expect((await b[verb]({ secret: seen.holder.session }, lock, { token })).status).not.toBe(200);
  }
  expect(await b.renew(first, lock, { token })).toMatchObject({ status: 200, token });
  expect((await b.release(first, lock, { token })).status).toBe(200);

  const next = await b.acquire(second, lock);
  expect(next.token).toBeGreaterThan(token);
  expect((await a.release(first, lock, { token })).status).toBe(200);
  expect((await a.renew(first, lock, { token })).code).toBe('not_holder');
  expect((await a.read(lock)).holder.token).toBe(next.token);

  const stored = JSON.stringify(await sql(cluster.databaseUrl, 'SELECT key, value FROM shardset_rows'));
  expect(stored.includes(first.session)).toBe(true);
  expect(stored.includes(first.secret)).toBe(false);
});

test('a repeated acquire gets the same grant, and a late copy takes nothing', async () => {
  const session = await a.open();
  const grant = await a.acquire(session, 'repeat', { attempt: 1 });
  expect(await b.acquire(session, 'repeat', { attempt: 1 })).toMatchObject({
    status: 200,
    lock: 'repeat',
    token: grant.token,
  });
  expect((await a.acquire(session, 'repeat', { attempt: 2 })).code).toBe('busy');
  await a.release(session, 'repeat', { token: grant.token });
  await a.cancel(session, 'repeat', { attempt: 3 });
  const late = await Promise.all([1, 2, 3].map((attempt) => b.acquire(session, 'repeat', { attempt })));
  expect(late.map(({ code }) => code)).toEqual(['attempt_over', 'busy', 'attempt_over']);
  expect((await a.acquire(session, 'repeat')).status).toBe(200);
  expect((await a.acquire(session, 'repeat', { attempt: 4 })).code).toBe('busy');
});

test('a waiter leaves the queue when it times out, hangs up, cancels or closes its session', async () => {
  const [holder, session] = [await a.open(), await a.open()];
  await a.acquire(holder, 'queue');
  expect((await b.acquire(session, 'queue', { waitSeconds: 0.2 })).code).toBe('busy');
  const hangUp = new AbortController();
  const ways = [
    [{}, { signal: hangUp.signal }, () => hangUp.abort(), 'AbortError'],
    [{ attempt: 10 }, {}, () => a.cancel(session, 'queue', { attempt: 10 }), 'attempt_over'],
    [{}, {}, () => a.close(session), 'session_ended'],
  ];
  for (const [body, options, leave, outcome] of ways) {
    await waitersOf('queue').toBe(0);
    const response = b.acquire(session, 'queue', { ...body, waitSeconds: 300 }, options).then(
      ({ code }) => code,
      ({ name }) => name,
    );
    await waitersOf('queue').toBe(1);
    await leave();
    expect(await response).toBe(outcome);
  }
  await a.close(holder);
  await expect.poll(() => a.read('queue')).toMatchObject({ holder: null, waiters: 0 });
});

test('a lock passes over a waiter that never comes back, to one that has waited as long', async () => {
  const [holder, gone, present] = [await a.open(), await a.open(), await a.open()];
  const { token } = await a.acquire(holder, 'absent');
  const hangUp = new AbortController();
  const body = { attempt: 1, waitSeconds: 300 };
  const given = b.acquire(gone, 'absent', body, { signal: hangUp.signal }).catch(({ name }) => name);
  await waitersOf('absent').toBe(1);
  const granted = a.acquire(present, 'absent', body);
  await waitersOf('absent').toBe(2);
  hangUp.abort();
  expect(await given).toBe('AbortError');
  await waitersOf('absent').toBe(1);
  await expectServedInOrder('absent', holder, token, [{ ...present, granted }]);
  expect((await b.acquire(gone, 'absent', body)).code).toBe('attempt_over');
});

/** Heartbeats for longer than the TTL. If the machine is too slow to send them in time, it tries a longer one. */
async function outliveTtl(ttlMs) {
  let lastHeartbeatMs = performance.now();
  const session = await a.open(ttlMs / 1000);
  const locks = Array.from({ length: 12 }, (_, index) => `many-${ttlMs}-${index}`);
  const acquired = Promise.all(locks.map((lock) => b.acquire(session, lock)));
  let untilMs = Infinity;
  void acquired.then(() => (untilMs = performance.now() + 1.5 * ttlMs));
  while (lastHeartbeatMs < untilMs) {
    const sentAtMs = performance.now();
    if ((await b.heartbeat(session)).status !== 200) {
      expect(performance.now() - lastHeartbeatMs).toBeGreaterThanOrEqual(ttlMs);
      return outliveTtl(2 * ttlMs);
    }
    lastHeartbeatMs = sentAtMs;
    await sleep(ttlMs / 10);
  }
  return { session, locks, acquired, lastHeartbeatMs, ttlMs };
}

test('one heartbeat keeps all the locks of a session past its TTL, and silence frees them', async () => {
  const { session, locks, acquired, lastHeartbeatMs, ttlMs } = await outliveTtl(1500);
  await Promise.all(
    (await acquired).map(async ({ lock, token }) => {
      expect((await a.watch(lock, token)).events).toMatchObject([{ type: 'session_ended', token }]);
      expect(performance.now() - lastHeartbeatMs).toBeGreaterThanOrEqual(ttlMs);
    }),
  );
  for (const response of [await a.heartbeat(session), await a.acquire(session, locks[0])])
    expect(response).toMatchObject({ status: 410, code: 'session_ended' });
});

test('each response about a session or a hold gives its time left, which is the shorter of the two TTLs', async () => {
  const startedAtMs = performance.now();
  const expectLeftOf = (ttlSeconds, { expiresInSeconds }) => {
    expect(expiresInSeconds).toBeLessThan(ttlSeconds);
    expect(expiresInSeconds).toBeGreaterThan(ttlSeconds - (performance.now() - startedAtMs + 1) / 1000);
  };
  const session = await a.open(3000);
  expectLeftOf(3000, session);
  expectLeftOf(3000, await b.heartbeat(session));
  for (const ttlSeconds of [undefined, 1000]) {
    const lock = `left-${ttlSeconds}`;
    const grant = await a.acquire(session, lock, { ttlSeconds, attempt: 1 });
    for (const response of [
      grant,
      await b.acquire(session, lock, { ttlSeconds, attempt: 1, waitSeconds: 5 }),
      await b.acquire(session, lock, { attempt: 2 }),
      await b.renew(session, lock, { token: grant.token }),
      await b.readWithTimeLeft(lock),
      await b.watchWithTimeLeft(lock, grant.token - 1),
    ])
      expectLeftOf(ttlSeconds ?? 3000, response);
  }
  // This session has used up a part of its TTL, so it ends before a lock with the same TTL.
  const older = await a.open(3000);
  const openedByMs = performance.now();
  await expect.poll(() => performance.now() - openedByMs).toBeGreaterThan(700);
  expect((await a.acquire(older, 'left-late', { ttlSeconds: 3000 })).expiresInSeconds).toBeLessThan(2999.6);
  expect(await a.readWithTimeLeft('left-free')).not.toHaveProperty('expiresInSeconds');
});

test('a lock with a TTL passes to a waiter, whose own TTL starts then, while both sessions last', async () => {
  const [first, second, third] = [await a.open(), await a.open(), await a.open()];
  const held = await a.acquire(first, 'short', { ttlSeconds: 3 });
  const sentAtMs = performance.now();
  const grant = await b.acquire(second, 'short', { ttlSeconds: 2, waitSeconds: 50 });
  expect(grant.token).toBeGreaterThan(held.token);
  expect(grant.expiresInSeconds).toBeGreaterThan(0);
  expect(grant.expiresInSeconds).toBeLessThan(2);
  const promisedSeconds = grant.waitedSeconds + grant.expiresInSeconds;
  expect(promisedSeconds).toBeGreaterThan(2);
  expect((await a.acquire(third, 'short', { waitSeconds: 50 })).token).toBeGreaterThan(grant.token);
  expect(performance.now() - sentAtMs).toBeGreaterThanOrEqual(promisedSeconds * 1000);
  expect((await a.watch('short', held.token)).events[0]).toMatchObject({
    type: 'expired',
    token: held.token,
  });
  expect((await a.renew(first, 'short', { token: held.token, ttlSeconds: 3 })).code).toBe('not_holder');
  expect((await a.heartbeat(first)).status).toBe(200);
});

test("a lock's TTL is extended and never shortened, and cannot be longer than its session's", async () => {
  const session = await a.open(600);
  const tooLong = { status: 400, error: expect.stringMatching(/601 s.*longer than its session's \(600 s/) };
  for (const body of [{}, { attempt: 5, waitSeconds: 5 }])
    expect(await a.acquire(session, 'extended', { ...body, ttlSeconds: 601 })).toMatchObject(tooLong);
  for (const ttlSeconds of [0, '5', null])
    expect((await a.acquire(session, 'extended', { ttlSeconds })).error).toContain('ttlSeconds');
  const { token } = await a.acquire(session, 'extended', { ttlSeconds: 100 });
  expect(await b.renew(session, 'extended', { token, ttlSeconds: 601 })).toMatchObject(tooLong);
  for (const ttlSeconds of [600, 1])
    expect((await b.renew(session, 'extended', { token, ttlSeconds })).expiresInSeconds).toBeGreaterThan(500);
});

test('a watch waits for a change, and resumes from a version', async () => {
  const session = await a.open();
  const { version } = await a.read('watched');
  expect((await b.watch('watched', version, 0.1)).events).toEqual([]);
  const watching = b.watch('watched', version);
  const { token } = await a.acquire(session, 'watched');
  const first = await watching;
  expect(first.events).toEqual([
    { version: token, type: 'acquired', lock: 'watched', session: session.session, owner: '', token },
  ]);
  await a.release(session, 'watched', { token });
  expect((await a.watch('watched', first.version)).events).toMatchObject([{ type: 'released', token }]);
  expect((await a.watch('watched', version)).events).toHaveLength(2);
});

test.each([
  ['/sessions', '{', 400, 'not valid JSON'],
  // A cut-off character, which is as long as the U+FFFD that would take its place.
  ['/locks/x/acquire', Buffer.from('{"owner": "\xf0\x9f\x98"}', 'latin1'), 400, 'UTF-8'],
  ['/sessions', '[]', 400, 'the body'],
  ['/sessions', { ttlSeconds: 0 }, 400, 'ttlSeconds'],
  ['/sessions', { ttl: 5 }, 400, 'ttl: Unexpected'],
  ['/sessions', ' '.repeat(5000), 400, 'too large'],
  ['/locks/x/acquire', {}, 401, 'Authorization'],
  ['/locks/%ff', undefined, 400, 'not a valid url'],
  [`/locks/${'x'.repeat(257)}`, undefined, 400, '256 bytes'],
  ['/locks/x/watch?after=', undefined, 400, 'after'],
  ['/locks/x/watch?after=999999', undefined, 400, 'still to come'],
  ['/locks/a/b', undefined, 404, 'percent-encoded'],
])('bad input %# is refused, with its cause', async (path, body, status, cause) => {
  expect(await call(cluster.pods[0].appUrl + path, body)).toMatchObject({
    status,
    body: { error: expect.stringContaining(cause) },
  });
});

test('a lock, its queue and its watch outlive a handoff and a crash of its owner', async () => {
  const target = cluster.pods[2];
  const keyOnTarget = async (next) => {
    for (let index = 0; index < 500; index++) {
      const [key, value] = await next(index);
      if ((await ownerOf(key)) === target.name) return value;
    }
    throw new Error(`${target.name} owns no key`);
  };
  const drain = (method) => call(`${target.url}/v1/drain`, undefined, { method });
  const faults = {
    handoff: () => drain('POST'),
    crash: () => process.kill(target.appPid, 'SIGKILL'),
  };
  for (const [name, fault] of Object.entries(faults)) {
    await until('the target to own shards', async () => {
      const { members } = (await call(`${cluster.pods[0].url}/v1/assignments`)).body;
      return members.some(({ pod, shards }) => pod === target.name && shards?.length > 0);
    });
    const lock = await keyOnTarget((index) => [`lock:${name}-${index}`, `${name}-${index}`]);
    const holder = await keyOnTarget(() => a.open().then((each) => [`session:${each.session}`, each]));
    const { token } = await a.acquire(holder, lock);
    const queue = await enqueue(lock, [b, a, b, a]);
    const watching = b.watch(lock, token);
    const short = await keyOnTarget((index) => [`lock:${name}-ttl-${index}`, `${name}-ttl-${index}`]);
    const sentAtMs = performance.now();
    const shortGrant = await a.acquire(holder, short, { ttlSeconds: 3 });
    const passedOn = b
      .acquire(await a.open(), short, { attempt: 1, waitSeconds: 300 }, { signal: undefined })
      .then((grant) => ({ ...grant, afterMs: performance.now() - sentAtMs }));

    await fault();
    if (name === 'handoff') await expect.poll(() => ownerOf(`lock:${lock}`)).not.toBe(target.name);
    else await expect.poll(() => isRunning(target.appPid)).toBe(false);
    expect((await a.renew(holder, lock, { token })).status).toBe(200);
    await expectServedInOrder(lock, holder, token, queue);
    expect((await watching).events[0]).toMatchObject({ type: 'released', token });
    expect((await passedOn).token).toBeGreaterThan(shortGrant.token);
    expect((await passedOn).afterMs).toBeGreaterThanOrEqual(3000);
    await drain('DELETE');
  }
});

test('SIGTERM sends a waiter to another pod, where it still has its place', async () => {
  const holder = await a.open();
  const { token } = await a.acquire(holder, 'stopping');
  const [first, second] = await enqueue('stopping', [b, a]);
  process.kill(cluster.pods[1].appPid, 'SIGTERM');
  expect(await first.granted).toMatchObject({ status: 503, error: expect.stringContaining('stopping') });
  first.granted = a.acquire(first, 'stopping', { attempt: 1, waitSeconds: 300 });
  await expect.poll(() => isRunning(cluster.pods[1].appPid)).toBe(false);
  await expectServedInOrder('stopping', holder, token, [first, second]);
});
