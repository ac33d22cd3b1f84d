import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { javaHashCode, murmur2, shardOf } from '../../../core/keys/hash.js';
import { RoutedKey } from '../../../core/routing/routed-key.js';

const [minimum, ...fromJvm] = readFileSync(new URL('../fixtures/jvm-hashes.jsonl', import.meta.url), 'utf8')
  .trim()
  .split('\n')
  .map((line) => JSON.parse(line))
  .map((row) => ({ ...row, key: Buffer.from(row.utf8, 'hex').toString() }));

test("murmur2 gives Kafka's published values", () => {
  expect(['21', 'foobar', 'abc'].map(murmur2)).toEqual([-973932308, -790332482, 479470107]);
});

test.each(['murmur2', 'shardcake', 'pekko'])('%s puts every key where a JVM does', (hash) => {
  expect(fromJvm).toHaveLength(65);
  expect(fromJvm.map(({ key, shards }) => shardOf(key, shards, hash))).toEqual(
    fromJvm.map((row) => row[hash]),
  );
});

test("a key that Pekko puts in a negative shard goes to Shardcake's", () => {
  expect(javaHashCode(minimum.key)).toBe(-(2 ** 31));
  expect(minimum).toMatchObject({ pekko: -648, shardcake: 648 });
  expect(shardOf(minimum.key, 1000, 'pekko')).toBe(648);
  expect(shardOf(minimum.key, 1000, 'shardcake')).toBe(648);
  expect(shardOf(minimum.key, 256, 'pekko')).toBe(0);
});

test.each([
  ['0', 0],
  ['15', 15],
  ['7/', 7],
  ['7/alice', 7],
  ['7/8/\n/é', 7],
])('under explicit, %j is in shard %i', (key, shard) => {
  expect(shardOf(key, 16, 'explicit')).toBe(shard);
});

test.each([
  '16',
  '16/a',
  '07',
  '00',
  '-0',
  '+7',
  ' 7',
  '7 ',
  '7\n',
  '7.0',
  '1e1',
  '0x7',
  '7a',
  '/7',
  'a/7',
  '٧',
  '7\\a',
])('under explicit, %j is in no shard', (key) => {
  expect(shardOf(key, 16, 'explicit')).toBeUndefined();
});

test('explicit reaches the last shard of the largest set, and no further', () => {
  expect(shardOf('65535/a', 65_536, 'explicit')).toBe(65_535);
  expect(shardOf('65536', 65_536, 'explicit')).toBeUndefined();
  expect(shardOf('4294967297', 65_536, 'explicit')).toBeUndefined();
});

test('a hash of a later release is not guessed at', () => {
  expect(shardOf('7', 16, 'later')).toBeUndefined();
});

test('a waiting call follows its key into a set that is re-created with other shards, or another hash', () => {
  const key = new RoutedKey('alice');
  const specs = [
    { shards: 256, hash: 'murmur2' },
    { shards: 7, hash: 'murmur2' },
    { shards: 7, hash: 'pekko' },
  ];
  const expected = specs.map(({ shards, hash }) => shardOf('alice', shards, hash));
  expect(new Set(expected).size).toBe(3);
  expect(specs.map((spec) => key.shardIn({ spec }))).toEqual(expected);
});
