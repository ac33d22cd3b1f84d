import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { javaHashCode, murmur2, shardOf } from '../../core/keys/hash.js';

const [minimum, ...fromJvm] = readFileSync(new URL('fixtures/jvm-hashes.jsonl', import.meta.url), 'utf8')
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
