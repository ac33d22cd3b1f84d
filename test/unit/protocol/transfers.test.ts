import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { FormatError } from '../../../core/errors.js';
import { ReleaseQueue } from '../../../core/member/release-queue.js';
import { coldStartNotices } from '../../../core/operator/cold-starts.js';
import { parseSpec } from '../../../core/resource/spec.js';
import {
  maxBytesOf,
  packStarts,
  packTransfers,
  unpackStarts,
  unpackTransfers,
} from '../../../core/resource/transfers.js';
import { REPLAY_LIMITS, Replays } from '../../../core/routing/replays.js';
import { Semaphore } from '../../../runtime/semaphore.js';
import { decodeRecords, encodeRecords } from '../../../sidecar/routing/record-format.js';

const specWith = (transfer, more) =>
  parseSpec({ shards: 4, selector: { matchLabels: { app: 'a' } }, handoff: { transfer }, ...more });

test('transfer has defaults, takes quantities, and refuses what makes no sense', () => {
  expect(specWith({}).handoff.transfer).toEqual({ path: '/shardset/state', maxBytes: '256Mi' });
  expect(specWith(undefined).handoff.transfer).toBeUndefined();
  const sizes = [7, '7', '1.5Gi', '2k'].map((maxBytes) =>
    maxBytesOf(specWith({ maxBytes }).handoff.transfer),
  );
  expect(sizes).toEqual([7, 7, 1.5 * 2 ** 30, 2000]);
  for (const maxBytes of [0, '0', '1m', '-1Mi', '1 Gi'])
    expect(() => specWith({ maxBytes })).toThrow(/maxBytes/);
  for (const path of ['', '/', 'state', '/state/', '/a/../b', '/a?b'])
    expect(() => specWith({ path })).toThrow(/path/);
  expect(() => specWith({}, { shareable: true })).toThrow(/cannot be shareable/);
});

describe('in the status', () => {
  test('sources come back as they went in, whatever their order', () => {
    const sources = fc
      .array(fc.tuple(fc.nat(300), fc.constantFrom('a', 'b', 'c')))
      .map((pairs) => new Map(pairs));
    fc.assert(
      fc.property(sources, (given) => {
        expect(unpackTransfers(packTransfers(given))).toEqual(given);
        expect(packTransfers(new Map([...given].reverse()))).toEqual(packTransfers(given));
      }),
    );
  });

  test('too many are left out, and never given to another source', () => {
    const given = new Map(Array.from({ length: 65_536 }, (_, shard) => [shard, `member-${shard % 2000}`]));
    const packed = packTransfers(given);
    expect(JSON.stringify(packed).length).toBeLessThan(66 * 1024);
    const kept = [...unpackTransfers(packed)];
    expect(kept.length).toBeGreaterThan(5000);
    expect(kept.filter(([shard, from]) => given.get(shard) !== from)).toEqual([]);
  });

  test('cold starts are listed before warm ones take the room', () => {
    const given = new Map(Array.from({ length: 30_000 }, (_, index) => [2 * index, 'warm'])).set(
      65_001,
      'late',
    );
    expect(unpackStarts(packStarts(given)).get(65_001)).toBe('late');
    expect(JSON.stringify(packStarts(given)).length).toBeLessThan(8400);
  });

  test('a garbled entry makes its shards cold, and spoils no other', () => {
    expect(
      unpackTransfers([
        { from: 'a', shards: '3-1' },
        { from: 'b', shards: '5' },
      ]),
    ).toEqual(new Map([[5, 'b']]));
  });

  test('only a new loss of state is an Event', () => {
    const starts = [
      { result: 'late', shards: '1-3' },
      { result: 'first', shards: '4' },
      { result: 'warm', shards: '5' },
    ];
    expect(coldStartNotices(starts, [{ result: 'late', shards: '1' }])).toEqual([
      {
        type: 'Warning',
        reason: 'ColdStart',
        message: expect.stringMatching(/shard 2-3 was cold.*\(late\)/),
      },
    ]);
    expect(coldStartNotices(starts, starts)).toEqual([]);
  });

  test('a loss that the status has no room for, or whose shard has moved on, is an Event too', () => {
    const counted = new Map([
      ['late', 5],
      ['refused', 1],
    ]);
    expect(
      coldStartNotices([{ result: 'late', shards: '1-3' }], [], counted).map(({ message }) => message),
    ).toEqual([
      expect.stringMatching(/of 5 shards was cold.*\(late\)/),
      expect.stringMatching(/of one shard was cold.*\(refused\)/),
    ]);
  });
});

describe('the queue of releases', () => {
  const queueOf = (count) => {
    const queue = new ReleaseQueue();
    for (let shard = 0; shard < count; shard++) queue.add(shard, 30_000, 0);
    return queue;
  };

  test('lets four go at a time, and all the rest at half time', () => {
    const queue = queueOf(20);
    expect(queue.takeDue(1, 0)).toEqual([0, 1, 2]);
    queue.add(3, 30_000, 9000);
    expect(queue.takeDue(4, 14_999)).toEqual([]);
    expect(queue.dueAtMs(4, 100)).toBe(15_000);
    expect(queue.dueAtMs(3, 100)).toBe(100);
    expect(queue.takeDue(4, 15_000)).toHaveLength(17);
  });

  test.each([
    [640, 32],
    [8192, 32],
    [16_384, 8],
    [32_768, 4],
    [65_536, 8],
  ])('takes %i shards in %i groups', (shards, groups) => {
    const queue = queueOf(shards);
    let rounds = 0;
    while (queue.takeDue(0, 0).length > 0) rounds++;
    expect(rounds).toBe(groups);
  });

  test('waits until half of a large group has left, so that its writes carry many shards', () => {
    const queue = queueOf(640);
    expect(queue.takeDue(11, 0)).toEqual([]);
    expect(queue.dueAtMs(11, 0)).toBe(15_000);
    expect(queue.takeDue(10, 0)).toHaveLength(10);
  });
});

describe('idempotency records', () => {
  const text = fc.string({ unit: fc.constantFrom(...'aé"\\ \xff') });
  const kept = fc.record({
    status: fc.integer({ min: 200, max: 599 }),
    statusMessage: fc.option(text, { nil: undefined }),
    headers: fc.array(text),
    trailers: fc.option(fc.array(text), { nil: undefined }),
    body: fc.option(fc.uint8Array().map(Buffer.from), { nil: undefined }),
  });
  const records = fc.array(fc.record({ id: text, fingerprint: text, ageMs: fc.nat(), group: text, kept }));

  test('arrive as they left, and a cut gives only whole ones', () => {
    fc.assert(
      fc.property(records, fc.nat(), (given, cut) => {
        const bytes = encodeRecords(given);
        expect([...decodeRecords(bytes)]).toEqual(given);
        const read = [];
        try {
          for (const record of decodeRecords(bytes.subarray(0, cut % (bytes.length + 1)))) read.push(record);
        } catch (error) {
          expect(error).toBeInstanceOf(FormatError);
        }
        expect(read).toEqual(given.slice(0, read.length));
      }),
    );
  });

  test('belong to their shard from the start of the call, and keep their age', () => {
    const replays = new Replays();
    replays.begin('new', 'f', 'first', 1);
    expect(replays.has(1)).toBe(true);
    expect(replays.has(2)).toBe(false);
    expect(replays.entriesOf(1, 0)).toEqual([]);
    replays.finish('new', 1, 0);
    replays.begin('moved in', 'f', 'second', 2);
    replays.finish('moved in', 1, 1000 - REPLAY_LIMITS.ageMs);
    expect(replays.entriesOf(1, 5)).toMatchObject([{ id: 'new', value: 'first', ageMs: 5 }]);
    expect(replays.find('moved in', 'f', 999)).toBe('second');
    expect(replays.find('moved in', 'f', 1000)).toBeUndefined();
    expect(replays.has(2)).toBe(false);
  });

  test('that arrive never cost a record that is newer', () => {
    const record = fc.record({
      ageMs: fc.nat(50),
      bytes: fc.integer({ min: 1, max: 30 }),
      group: fc.constantFrom(undefined, 'a', 'b'),
      shard: fc.nat(2),
    });
    fc.assert(
      fc.property(fc.array(record, { minLength: 12, maxLength: 40 }), (arrivals) => {
        const replays = new Replays({ entries: 6, bytes: 100, ageMs: 1000 });
        const kept = () => [0, 1, 2].flatMap((shard) => replays.entriesOf(shard, 100));
        for (const [index, { shard, bytes, ...arrival }] of arrivals.entries()) {
          const newer = kept().filter(({ ageMs }) => ageMs < arrival.ageMs);
          replays.adopt(shard, { id: `${index}`, fingerprint: 'f', value: bytes, ...arrival }, bytes, 100);
          expect(kept()).toEqual(expect.arrayContaining(newer));
          expect(kept().length).toBeLessThanOrEqual(6);
          expect(kept().reduce((sum, { value }) => sum + value, 0)).toBeLessThanOrEqual(100);
        }
      }),
    );
  });

  test('that have arrived make room for a new call by their true age', () => {
    const replays = new Replays({ entries: 2, bytes: 100, ageMs: 1000 });
    const call = (id, nowMs) => {
      replays.begin(id, 'f', id, 0);
      return replays.finish(id, 1, nowMs);
    };
    call('resident', 90);
    replays.adopt(1, { id: 'moved in', fingerprint: 'f', value: 'old', ageMs: 50 }, 1, 100);
    call('new', 110);
    const found = ['resident', 'moved in', 'new'].map((id) => replays.find(id, 'f', 110));
    expect(found).toEqual(['resident', undefined, 'new']);
  });
});

test('a semaphore gives turns in order, skips a waiter that has left, and counts a turn once', async () => {
  const [semaphore, left, begun] = [new Semaphore(1), new AbortController(), []];
  const end = await semaphore.take();
  const gone = semaphore.take(left.signal);
  const waiting = ['b', 'c'].map((name) =>
    semaphore.take().then((endTurn) => {
      begun.push(name);
      return endTurn;
    }),
  );
  left.abort();
  (await gone)();
  expect(begun).toEqual([]);
  end();
  end();
  const endSecond = await waiting[0];
  expect(begun).toEqual(['b']);
  endSecond();
  (await waiting[1])();
  expect(semaphore.hasRoom).toBe(true);
});
