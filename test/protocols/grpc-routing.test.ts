// What the sidecars add to gRPC: the choice of an owner, their own errors, idempotency, order and guards.
import { status } from '@grpc/grpc-js';
import { beforeAll, describe, expect, test } from 'vitest';
import { MAX_HELD_BODY_BYTES } from '../../core/limits.js';
import { reservePort } from '../../dev/ports.js';
import { Channel, GrpcApp, metadataOf, nextText, sidecarError } from '../support/grpc.js';
import { call, metric } from '../support/http.js';
import { Link } from '../support/link.js';
import { useManySets } from '../support/many-sets.js';

const context = useManySets();
const app = new GrpcApp();
let set, owner, other, sender, link, ownKey, otherKey;

beforeAll(async () => {
  set = await context.sharedSet();
  link = await Link.to(set.scope, (await app.serve(set.scope, 'owner')).url);
  [owner, other, sender] = await Promise.all([
    set.addPod('owner', { flags: [`--app-port=${link.port}`] }),
    app.addPod(set, 'other'),
    set.addProxy('sender'),
  ]);
  await set.create({ failover: { leaseSeconds: 300 } });
  await set.converged();
  [ownKey, otherKey] = [await set.keyOn(owner), await set.keyOn(other)];
});

const keyed = (key) => ({ 'shardset-key': encodeURIComponent(key) });
const locate = async (key) => (await call(`${owner.url}/v1/locate?key=${encodeURIComponent(key)}`)).body;

/** Drops the connections to the owner's app, as its crash would. The app's port stays open. */
function breakAppConnections() {
  link.refuse();
  link.heal();
}

describe.each(['its own pod', 'a peer'])('a gRPC call for a key of %s', (where) => {
  let channel;
  beforeAll(() => void (channel = new Channel(set.scope, (where === 'a peer' ? sender : owner).url)));
  const open = (method, message, fields) => channel.open(method, message, { ...keyed(ownKey), ...fields });

  test('is routed by itself, whatever else is on its connection', async () => {
    const keys = Array.from({ length: 40 }, (_, index) => `key${index}`);
    const outcomes = await Promise.all(keys.map((key) => channel.ask('Who', '', keyed(key))));
    const owners = await Promise.all(keys.map(async (key) => (await locate(key)).owner.pod));
    expect(outcomes).toMatchObject(owners.map((text) => ({ status: 'OK', text })));
    expect(new Set(owners).size).toBe(2);
  });

  test.each(['a/b', '100%', 'ü 🙂?#', 'a\0\r\nb'])(
    'names any key (%#) to the app, with its shard, a token and a chain',
    async (key) => {
      const { metadata } = await app.arrival(channel.open('Who', '', keyed(key)));
      const { shard } = await locate(key);
      expect(decodeURIComponent(metadata['shardset-key'])).toBe(key);
      expect(metadata).toMatchObject({ 'shardset-shard': `${shard}`, 'shardset-chain': expect.any(String) });
      expect((await owner.check(metadata['shardset-token'], `${where} ${shard}`)).body).toMatchObject({
        shard,
      });
    },
  );

  test('may name its key in the path', async () => {
    expect(await channel.ask('Who', '', {}, { prefix: `/v1/route/${ownKey}` })).toMatchObject({
      status: 'OK',
      text: 'owner',
    });
  });

  test("passes on none of ShardSet's metadata, from the caller or from the app", async () => {
    const forged = ['shard', 'token', 'admitted-token', 'peer-token'].map((name) => [
      `shardset-${name}`,
      'forged',
    ]);
    const unary = open('Unary', '', Object.fromEntries(forged));
    const served = await app.arrival(unary);
    served.reply({ code: status.UNAVAILABLE, metadata: metadataOf({ 'shardset-error': 'no_owner' }) });
    expect(Object.values(served.metadata)).not.toContain('forged');
    expect((await unary.ended).trailers).not.toHaveProperty('shardset-error');
  });

  test('is UNKNOWN, and not repeated, when it breaks before its answer', async () => {
    const unary = open('Unary');
    await app.arrival(unary);
    breakAppConnections();
    expect(await unary.ended).toMatchObject(sidecarError('UNKNOWN', 'outcome_unknown'));
    expect((await open('Who').ended).text).toBe('owner');
    expect(app.arrivalsOf(unary)).toHaveLength(1);
  });

  test('is UNAVAILABLE when it breaks after its answer began, and its connection goes on', async () => {
    const [broken, kept] = [open('Chat'), open('Unary', '', keyed(otherKey))];
    (await app.arrival(broken)).stream.write('half');
    const elsewhere = await app.arrival(kept);
    expect(await nextText(broken.stream)).toBe('half');
    breakAppConnections();
    broken.stream.resume();
    expect((await broken.ended).status).toBe('UNAVAILABLE');
    elsewhere.reply(null, 'whole');
    expect(await kept.ended).toMatchObject({ status: 'OK', text: 'whole' });
  });

  test('may call other keys from its handler, but not its own key and method', async () => {
    const outer = open('Unary');
    const first = await app.arrival(outer);
    const from = (pod, { metadata }) =>
      new Channel(set.scope, pod.url, { 'shardset-chain': metadata['shardset-chain'] });
    const inner = from(owner, first).open('Unary', '', keyed(otherKey));
    const second = await app.arrival(inner);
    const back = from(other, second);
    expect((await back.ask('Unary', '', keyed(ownKey))).trailers['shardset-error']).toEqual(['call_cycle']);
    second.reply(null, `${second.pod} asked ${(await back.ask('Who', '', keyed(ownKey))).text}`);
    first.reply(null, (await inner.ended).text);
    expect(await outer.ended).toMatchObject({ status: 'OK', text: 'other asked owner' });
  });

  describe('with an idempotency-key', () => {
    const repeatable =
      (name) =>
      (message = 'body') =>
        open('Unary', message, { 'idempotency-key': `${where} ${name}` });

    test('runs once, and a repeat gets its headers, message and trailers', async () => {
      const send = repeatable('once');
      const first = send();
      const served = await app.arrival(first);
      const joined = send();
      served.stream.sendMetadata(metadataOf({ 'x-made': '7' }));
      served.reply(null, 'made', metadataOf({ 'x-sum-bin': Buffer.of(0, 255) }));
      const answer = {
        status: 'OK',
        text: 'made',
        headers: { 'x-made': ['7'] },
        trailers: { 'x-sum-bin': [Buffer.of(0, 255)] },
      };
      expect(await first.ended).toMatchObject(answer);
      for (const repeat of [joined, send()]) {
        expect(await repeat.ended).toMatchObject(answer);
        expect(repeat.headers['shardset-replayed']).toEqual(['true']);
        expect(app.arrivalsOf(repeat)).toEqual([]);
      }
      expect((await send('another body').ended).trailers['shardset-error']).toEqual(['idempotency_mismatch']);
    });

    test('reaches the app again if its answer broke before the trailers', async () => {
      const send = repeatable('broken');
      const first = send();
      (await app.arrival(first)).stream.sendMetadata(metadataOf({}));
      await expect.poll(() => first.headers).toBeDefined();
      breakAppConnections();
      expect((await first.ended).status).toBe('UNAVAILABLE');
      const second = send();
      (await app.arrival(second)).reply(null, 'made');
      expect(await second.ended).toMatchObject({ status: 'OK', text: 'made' });
    });

    test("is repeated with the app's error", async () => {
      const send = repeatable('error');
      const first = send();
      (await app.arrival(first)).reply({ code: status.ALREADY_EXISTS, details: 'déjà là' });
      const answer = { status: 'ALREADY_EXISTS', details: 'déjà là', headers: undefined };
      expect(await first.ended).toMatchObject(answer);
      expect(await send().ended).toMatchObject(answer);
    });

    test.each(['as trailers only', 'after headers'])(
      'reaches the app again after a refusal %s',
      async (how) => {
        const send = repeatable(how);
        for (const name of [
          'UNAUTHENTICATED',
          'PERMISSION_DENIED',
          'UNAVAILABLE',
          'RESOURCE_EXHAUSTED',
          'OK',
        ]) {
          const attempt = send();
          const served = await app.arrival(attempt);
          if (how === 'after headers') served.stream.sendMetadata(metadataOf({}));
          served.reply(name === 'OK' ? null : { code: status[name] }, '');
          expect((await attempt.ended).status).toBe(name);
        }
      },
    );
  });

  test('with a machine is admitted for a current token, and FAILED_PRECONDITION for a stale one', async () => {
    const { shard } = await locate(otherKey);
    const [older, newer] = [await other.token(shard), await other.token(shard)];
    const guarded = (token) =>
      open('Echo', 'reboot', { 'shardset-machine': encodeURIComponent(where), 'shardset-token': token });
    const admitted = guarded(newer);
    expect(await admitted.ended).toMatchObject({ status: 'OK', text: 'reboot' });
    expect(app.arrivalsOf(admitted)).toMatchObject([{ metadata: { 'shardset-admitted-token': newer } }]);
    const stale = guarded(older);
    expect(await stale.ended).toMatchObject(sidecarError('FAILED_PRECONDITION', 'stale_token'));
    expect(app.arrivalsOf(stale)).toEqual([]);
  });
});

test.each([
  ['no key', {}, 'INVALID_ARGUMENT', 'bad_request', /shardset-key/i],
  ['an empty key', keyed(''), 'INVALID_ARGUMENT', 'bad_request', /key/],
  ['a garbled key', { 'shardset-key': '%ff' }, 'INVALID_ARGUMENT', 'bad_request', /percent-encoded/],
  [
    'another set',
    { ...keyed('k'), 'shardset-set': 'other' },
    'INVALID_ARGUMENT',
    'unknown_set',
    /--other-sets/,
  ],
  ['a long key', keyed('k'.repeat(4097)), 'RESOURCE_EXHAUSTED', 'too_large', /key is longer/],
])('a call with %s names its cause, and reaches no app', async (_what, fields, name, code, cause) => {
  const channel = new Channel(set.scope, sender.url, fields);
  for (const refused of [channel.open('Echo'), channel.open('Chat')]) {
    refused.stream.resume?.();
    expect(await refused.ended).toMatchObject({
      ...sidecarError(name, code),
      details: expect.stringMatching(cause),
    });
    expect(app.arrivalsOf(refused)).toEqual([]);
  }
});

test('an idempotent message that is too long to hold is RESOURCE_EXHAUSTED', async () => {
  const channel = new Channel(set.scope, sender.url, { ...keyed('k'), 'idempotency-key': 'long' });
  expect(await channel.ask('Echo', Buffer.alloc(2 * MAX_HELD_BODY_BYTES))).toMatchObject(
    sidecarError('RESOURCE_EXHAUSTED', 'too_large'),
  );
});

test('a guarded call reaches the guard that its path names, and is UNAVAILABLE if that is down', async () => {
  const { shard } = await locate(ownKey);
  const channel = new Channel(set.scope, owner.url, { 'shardset-machine': 'by-address' });
  const via = async (address) =>
    channel.ask(
      'Who',
      '',
      { 'shardset-token': await owner.token(shard) },
      { prefix: `/v1/guarded/${address}` },
    );
  expect(await via(new URL(other.peerUrl).host)).toMatchObject({ status: 'OK', text: 'other' });
  expect(await via(`127.0.0.1:${await reservePort()}`)).toMatchObject(
    sidecarError('UNAVAILABLE', 'unavailable'),
  );
});

test('calls that find no owner wait within bounds, and are then RESOURCE_EXHAUSTED or UNAVAILABLE', async () => {
  const empty = await context.newSet();
  const [proxy] = await Promise.all([
    empty.addProxy('sender', { flags: ['--buffer-calls=2', '--buffer-seconds=2'] }),
    empty.create(),
  ]);
  const channel = new Channel(empty.scope, proxy.url, keyed('k'));
  const outcomes = await Promise.all([channel.ask('Who'), channel.ask('Who'), channel.ask('Who')]);
  expect(outcomes[0]).toMatchObject(sidecarError('UNAVAILABLE', 'no_owner'));
  expect(outcomes[2]).toMatchObject(sidecarError('RESOURCE_EXHAUSTED', 'overloaded'));
});

test('a call to an app that speaks only HTTP/1.1 is UNAVAILABLE, and says why', async () => {
  const plain = await context.newSet();
  const [pod] = await Promise.all([
    plain.addPod('a', { handler: (_request, response) => response.end() }),
    plain.create(),
  ]);
  await plain.converged();
  expect(await new Channel(plain.scope, pod.url, keyed('k')).ask('Who')).toMatchObject({
    ...sidecarError('UNAVAILABLE', 'unavailable'),
    details: expect.stringContaining('HTTP/2'),
  });
});

test("an ordered set runs a key's calls one at a time, in the order sent, while other keys go on", async () => {
  const ordered = await context.newSet();
  const [proxy] = await Promise.all([
    ordered.addProxy('sender'),
    app.addPod(ordered, 'a'),
    ordered.create({ routing: { ordered: true } }),
  ]);
  await ordered.converged();
  const channel = new Channel(ordered.scope, proxy.url, keyed('k'));
  const calls = [channel.open('Unary')];
  await app.arrival(calls[0]);
  while (calls.length < 8) {
    calls.push(channel.open('Unary', `${calls.length}`));
    await expect.poll(() => metric(proxy.peerUrl, 'shardset_sidecar_queued_calls')).toBe(calls.length - 1);
  }
  for (const [index, next] of calls.entries()) {
    const served = await app.arrival(next);
    expect((await channel.ask('Who', '', keyed('another'))).status).toBe('OK');
    expect(calls.flatMap((each) => app.arrivalsOf(each))).toHaveLength(index + 1);
    served.reply(null, `${index}`);
    expect(await next.ended).toMatchObject({ status: 'OK', text: `${index}` });
  }

  const chat = channel.open('Chat');
  const { stream } = await app.arrival(chat);
  stream.pipe(stream);
  chat.stream.write('ping');
  expect(await nextText(chat.stream)).toBe('ping');
  chat.stream.end().resume();
  expect((await chat.ended).status).toBe('OK');
  expect((await channel.ask('Who')).status).toBe('OK');
});
