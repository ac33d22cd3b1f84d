import { join } from 'node:path';
import { open } from 'lmdb';
import { afterEach, beforeEach, expect, test } from 'vitest';
import { createLogger } from '../../runtime/log.js';
import { MarkStore } from '../../sidecar/mark-store.js';
import { Scope } from '../support/processes.js';

let scope;
beforeEach(() => void (scope = new Scope()));
afterEach(() => scope.close());

const openStore = () => new MarkStore(scope.dir, createLogger('test', 'silent'));
const openRaw = () =>
  open({ path: join(scope.dir, 'marks.mdb'), keyEncoding: 'binary', overlappingSync: false });
const token = (epoch, sequence, shard = 0, set = 'ns/a') => ({ set, shard, epoch, sequence });

test('marks are apart for each set, shard and machine', async () => {
  const store = openStore();
  await store.admit(token(9, 9), 'm');
  const others = [
    store.admit(token(9, 1), 'm\0'),
    store.admit(token(1, 1, 256), 'm'),
    store.admit(token(1, 1, 0, 'ns/ab'), 'm'),
  ];
  expect(await Promise.all(others)).toEqual([undefined, undefined, undefined]);
  expect(await store.admit(token(9, 8), 'm')).toBe('behind_mark');
  await store.close();
});

test('marks under the floor are dropped, and the floor still refuses after a restart', async () => {
  const store = openStore();
  await Promise.all(Array.from({ length: 2500 }, (_, index) => store.admit(token(1, 1), `m${index}`)));
  await store.admit(token(1, 1, 1), 'other shard');
  await store.admit(token(2, 1), 'm0');
  await store.close();

  const raw = openRaw();
  expect(raw.getKeysCount()).toBe(5); // The version, two floors and two marks.
  await raw.close();
  const reopened = openStore();
  expect(await reopened.admit(token(1, 99), 'm7')).toBe('old_epoch');
  expect(await reopened.admit(token(2, 1), 'm0')).toBe('behind_mark');
  await reopened.close();
});

test('format 1 is read, and an unknown format is refused', async () => {
  let raw = openRaw();
  await raw.put(Buffer.from('version'), 1);
  await raw.put(Buffer.from('ns/a\0\0\x03'), 7);
  await raw.put(Buffer.from('ns/a\0\0\x03\0\0\0\0\0\0\0\x07vm'), 4);
  await raw.close();
  const store = openStore();
  const verdicts = [token(6, 9, 3), token(7, 4, 3), token(7, 5, 3)].map((each) => store.admit(each, 'vm'));
  expect(await Promise.all(verdicts)).toEqual(['old_epoch', 'behind_mark', undefined]);
  await store.close();

  raw = openRaw();
  await raw.put(Buffer.from('version'), 2);
  await raw.close();
  expect(openStore).toThrow('format 2 is not known');
});
