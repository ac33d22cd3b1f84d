import { describe, expect, test } from 'vitest';
import { MAX_NAMES_BYTES, packKeyNames, unpackKeyNames } from '../../../core/load/key-names.js';
import { KeySketch, SKETCH_COUNTERS } from '../../../core/load/key-sketch.js';
import { newSecret, sealText, unseal } from '../../../runtime/seal.js';
import { Random } from '../../sim/random.js';

const DECAY_MS = 30_000;

/** Feeds a sketch, and keeps the exact decayed count of each key that is not named `once`. */
function feed(keyAt, { perSecond, seconds }) {
  const random = new Random(1);
  let draws = 0;
  const sketch = new KeySketch(DECAY_MS, () => {
    draws++;
    return random.fraction();
  });
  const [exact, endMs] = [new Map(), seconds * 1000];
  for (let index = 0; index < perSecond * seconds; index++) {
    const nowMs = (index * 1000) / perSecond;
    const key = keyAt(index, nowMs);
    sketch.countCall(key, 0, nowMs);
    if (!key.startsWith('once')) exact.set(key, (exact.get(key) ?? 0) + Math.exp((nowMs - endMs) / DECAY_MS));
  }
  const found = sketch.counts(endMs).sort((a, b) => b.calls - a.calls);
  const errorOf = (key) =>
    Math.abs((found.find((each) => each.key === key)?.calls ?? 0) / exact.get(key) - 1);
  return { sketch, found, errorOf, draws };
}

const BUSY = { perSecond: 40_000, seconds: 50 };

describe('the sketch of keys', () => {
  test('is exact for a few calls a second', () => {
    const { errorOf } = feed((index) => `k${index % 7}`, { perSecond: 100, seconds: 60 });
    for (let key = 0; key < 7; key++) expect(errorOf(`k${key}`)).toBeLessThan(1e-9);
  });

  test('ranks the head of a Zipf stream over a million keys, from a small sample', () => {
    const random = new Random(2);
    const { found, errorOf, draws } = feed(() => `k${Math.floor(1e6 ** random.fraction())}`, BUSY);
    const head = ['k1', 'k2', 'k3', 'k4'];
    expect(found.slice(0, 4).map(({ key }) => key)).toEqual(head);
    for (const key of head) expect(errorOf(key)).toBeLessThan(0.2);
    expect(draws / BUSY.seconds).toBeLessThan(1200);
  });

  // 64 is a multiple of each sampling gap up to it.
  test.for([0, 1, 63])(
    'finds a key that is call %i of every 64, among two million that come once',
    (place) => {
      const { sketch, found, errorOf } = feed(
        (index) => (index % 64 === place ? 'hot' : `once${index}`),
        BUSY,
      );
      expect(found[0].key).toBe('hot');
      expect(errorOf('hot')).toBeLessThan(0.25);
      expect(found).toHaveLength(1);
      expect(sketch.size).toBe(SKETCH_COUNTERS);
    },
  );

  test('does not favour a key that has the start of every second, when all calls are counted', () => {
    const keyAt = (index) => (index % 40_000 < 200 ? 'early' : index % 20 === 0 ? 'hot' : `once${index}`);
    const { found, errorOf } = feed(keyAt, BUSY);
    expect(found[0].key).toBe('hot');
    expect(errorOf('early')).toBeLessThan(0.1);
  });

  test('finds a key that comes late, while more keys than it has counters take turns', () => {
    const keyAt = (index, nowMs) =>
      nowMs > 45_000 && index % 10 === 0 ? 'hot' : `k${index % (SKETCH_COUNTERS + 1)}`;
    const { found, errorOf } = feed(keyAt, BUSY);
    expect(found[0].key).toBe('hot');
    expect(errorOf('hot')).toBeLessThan(0.25);
  });

  test('puts a key that is busy now before one that was far busier', () => {
    const keyAt = (index, nowMs) => (nowMs < 60_000 ? 'then' : index % 20 === 0 ? 'now' : `once${index}`);
    const { sketch, found } = feed(keyAt, { perSecond: 1000, seconds: 200 });
    expect(found.slice(0, 2).map(({ key }) => key)).toEqual(['now', 'then']);
    sketch.countCall('next', 0, 1e12);
    expect(sketch.counts(1e12)).toEqual([{ key: 'next', shard: 0, calls: 1 }]);
  });
});

describe('the names of keys', () => {
  test('come back as they were', () => {
    const keys = ['a', '1,2+\n3', '\0\x1b', 'trailing ', '😀', 'k'.repeat(1024)];
    expect(unpackKeyNames(packKeyNames(keys))).toEqual(keys.map((key) => ({ key, isCut: false })));
  });

  test.for(['\x01', 'é', '😀'])(
    'share a bound if they are long runs of %j, and the busiest is whole',
    (letter) => {
      const keys = Array.from(
        { length: 10 },
        (_, index) => `${index}${letter.repeat(1020 / Buffer.byteLength(letter))}`,
      );
      const text = packKeyNames(keys);
      const names = unpackKeyNames(text);
      expect(Buffer.byteLength(text)).toBeLessThanOrEqual(MAX_NAMES_BYTES + 512);
      expect(names.map(({ isCut }) => isCut)).toEqual(keys.map((_, index) => index > 0));
      names.forEach(({ key }, index) => {
        expect([keys[index].startsWith(key), key.isWellFormed(), Buffer.byteLength(key) > 60]).toEqual([
          true,
          true,
          true,
        ]);
      });
    },
  );

  test('are sealed so that neither a guess nor a length can be tested', () => {
    const secret = newSecret();
    const [one, again, longer] = ['a', 'a', 'a'.repeat(300)].map((key) =>
      sealText(secret, packKeyNames([key])),
    );
    expect(one).not.toBe(again);
    expect(longer).toHaveLength(one.length);
    expect(unseal(secret, one)).toBe(packKeyNames(['a']));
    const changed = `${one.slice(0, 40)}${one[40] === 'A' ? 'B' : 'A'}${one.slice(41)}`;
    for (const bad of [unseal(newSecret(), one), unseal(secret, changed), unseal(secret, '?')])
      expect(bad).toBeUndefined();
  });
});
