import { setTimeout as sleep } from 'node:timers/promises';
import { locksAt } from '../support/locks-client.js';

const LOCKS = ['a', 'b', 'c', 'd', 'e', 'f'];
const SHORT_TTL_SECONDS = 1;
const LOCK_TTL_SECONDS = 0.4;
const pick = (items) => items[Math.floor(Math.random() * items.length)];
const nowUs = () => Math.round(performance.now() * 1000);

/** Clients that contend for a few locks through any pod, and record what they are told, for Porcupine. */
export class LocksLoad {
  repeats = 0;
  /** By lock, all that a watcher saw. */
  events = Object.fromEntries(LOCKS.map((lock) => [lock, []]));
  calls = [];
  /** Acquires that ended without a grant, though one may have been made and taken back. */
  private unsettled = [];
  private failures = [];
  private isStopping = false;
  private isOver = false;

  constructor(urls) {
    this.pods = urls.map(locksAt);
    const run = (work) => work.catch((error) => void this.failures.push(error));
    this.clients = [
      ...Array.from({ length: 8 }, () => this.contend()),
      ...Array.from({ length: 2 }, () => this.abandon()),
      this.holdUntilExpiry(),
      ...Array.from({ length: 2 }, () => this.read()),
    ].map(run);
    this.watchers = LOCKS.map((lock) => run(this.watch(lock)));
  }

  get grants() {
    if (this.failures.length > 0) throw this.failures[0];
    return this.calls.filter(({ kind, ok }) => kind === 'acquire' && ok).length;
  }

  abort() {
    this.isStopping = this.isOver = true;
  }

  async finish() {
    this.isStopping = true;
    await Promise.all(this.clients);
    this.finalVersions = {};
    for (const lock of LOCKS)
      this.finalVersions[lock] = (await this.known((pod, options) => pod.read(lock, options))).version;
    await Promise.all(this.watchers);
    if (this.failures.length > 0) throw this.failures[0];
    // The watch only says which grants there were. Porcupine must still find a legal place for each.
    for (const { owner, expiresFrom, ...call } of this.unsettled) {
      const grant = this.events[call.lock].find((event) => event.owner === owner);
      if (!grant) continue;
      const granted = { ...call, token: grant.token, ok: true };
      this.calls.push(granted, { ...granted, kind: 'expire', start: expiresFrom });
    }
    return this.calls;
  }

  /** Repeats a call on any pod until its outcome is known. A try that is given up on may still land later. */
  private async known(send) {
    const start = nowUs();
    for (let timeoutMs = 1500; !this.isOver && nowUs() - start < 120e6; timeoutMs *= 1.25) {
      const signal = AbortSignal.timeout(Math.round(Math.min(timeoutMs, 30_000)));
      const response = await send(pick(this.pods), { signal }).catch(() => undefined);
      if (response && response.status !== 503) return { ...response, start, end: nowUs() };
      this.repeats++;
      await sleep(50);
    }
    throw new Error(`no outcome for ${send}`);
  }

  private record(kind, lock, session, token, response, refusal) {
    if (response.status !== 200 && (!refusal || response.code !== refusal))
      throw new Error(`${kind}: ${JSON.stringify(response)}`);
    const { start, end } = response;
    this.calls.push({ kind, lock, session, token, ok: response.status === 200, start, end });
  }

  private async contend() {
    const me = await this.known((pod, options) => pod.open(3600, options));
    const use = async (verb, lock, token) => {
      const response = await this.known((pod, options) => pod[verb](me, lock, { token }, options));
      this.record(verb, lock, me.session, token, response, 'not_holder');
    };
    for (let attempt = 1; !this.isStopping; attempt++) {
      const lock = pick(LOCKS);
      const body = { attempt, owner: `${me.session}/${attempt}`, waitSeconds: pick([0, 0.5]) };
      const response = await this.known((pod, options) => pod.acquire(me, lock, body, options));
      const { token, start, end } = response;
      if (response.code === 'attempt_over') {
        const call = { kind: 'acquire', lock, session: me.session, start, end };
        this.unsettled.push({ ...call, owner: body.owner, expiresFrom: start });
      } else this.record('acquire', lock, me.session, token, response, 'busy');
      await sleep(Math.random() * 40);
      if (!token) continue;
      await use(
        ...pick([
          ['renew', lock, token],
          ['release', lock, token + 1],
        ]),
      );
      await use('release', lock, token);
      if (Math.random() < 0.3) await use('renew', lock, token);
    }
  }

  /** Takes a lock and goes silent. The lock may be freed at any time after the TTL, and not before. */
  private async abandon() {
    while (!this.isStopping) {
      const me = await this.known((pod, options) => pod.open(SHORT_TTL_SECONDS, options));
      const [lock, { session }] = [pick(LOCKS), me];
      const body = { attempt: 1, owner: session };
      const response = await this.known((pod, options) => pod.acquire(me, lock, body, options));
      const expiresFrom = me.start + SHORT_TTL_SECONDS * 1e6;
      const open = { lock, session, end: Number.MAX_SAFE_INTEGER };
      if (response.code === 'session_ended')
        this.unsettled.push({ ...open, kind: 'acquire', start: response.start, owner: session, expiresFrom });
      else this.record('acquire', lock, session, response.token, response, 'busy');
      if (response.token)
        this.calls.push({ ...open, kind: 'expire', token: response.token, ok: true, start: expiresFrom });
      await sleep(response.token ? 1000 : 50);
    }
  }

  /** Takes a lock with a TTL of its own, and may extend it. It may be freed after the time left that was given. */
  private async holdUntilExpiry() {
    const me = await this.known((pod, options) => pod.open(3600, options));
    const { session } = me;
    const ttlSeconds = LOCK_TTL_SECONDS;
    const promisedUntil = ({ start, waitedSeconds = 0, expiresInSeconds }) =>
      start + Math.floor((waitedSeconds + expiresInSeconds) * 1e6);
    for (let attempt = 1; !this.isStopping; attempt++) {
      const lock = pick(LOCKS);
      const body = { attempt, owner: `${session}/${attempt}`, ttlSeconds, waitSeconds: pick([0, 1]) };
      const response = await this.known((pod, options) => pod.acquire(me, lock, body, options));
      const { token, start, end } = response;
      if (response.code === 'attempt_over')
        this.unsettled.push({
          kind: 'acquire',
          lock,
          session,
          start,
          end,
          owner: body.owner,
          expiresFrom: start,
        });
      else this.record('acquire', lock, session, token, response, 'busy');
      if (!token) continue;
      let expiresFrom = Math.max(start + ttlSeconds * 1e6, promisedUntil(response));
      if (Math.random() < 0.5) {
        await sleep(Math.random() * ttlSeconds * 1500);
        const renewal = await this.known((pod, options) =>
          pod.renew(me, lock, { token, ttlSeconds }, options),
        );
        this.record('renew', lock, session, token, renewal, 'not_holder');
        if (renewal.token)
          expiresFrom = Math.max(expiresFrom, renewal.start + ttlSeconds * 1e6, promisedUntil(renewal));
      }
      let watched = { events: [], version: token };
      while (watched.events.length === 0) {
        const after = watched.version;
        watched = await this.known((pod, options) => pod.watch(lock, after, 0.5, options));
      }
      if (watched.end < expiresFrom) throw new Error(`${lock} expired ${expiresFrom - watched.end} µs early`);
      this.calls.push({
        kind: 'expire',
        lock,
        session,
        token,
        ok: true,
        start: expiresFrom,
        end: watched.end,
      });
    }
  }

  private async read() {
    while (!this.isStopping) {
      const lock = pick(LOCKS);
      const response = await this.known((pod, options) => pod.read(lock, options));
      this.record('read', lock, response.holder?.session, response.holder?.token, response);
      await sleep(20);
    }
  }

  private async watch(lock) {
    for (let after = 0; !(after >= this.finalVersions?.[lock]); await sleep(100)) {
      const response = await this.known((pod, options) => pod.watch(lock, after, 0.5, options));
      if (response.status !== 200) throw new Error(`watch: ${JSON.stringify(response)}`);
      this.events[lock].push(...response.events);
      after = response.version;
    }
  }
}
