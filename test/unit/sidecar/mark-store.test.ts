import { join } from 'node:path';
import { open } from 'lmdb';
import { afterEach, beforeEach, describe, expect, test, vi } from 'vitest';
import { markRefusal } from '../../../core/fence/admission.js';
import { floorKey, markKey } from '../../../core/fence/mark-keys.js';
import { createLogger } from '../../../runtime/log.js';
import { MarkStore } from '../../../sidecar/fence/mark-store.js';
import { MarkFile } from '../../../sidecar/fence/mark-file.js';
import { Scope } from '../../support/processes.js';

let scope;
beforeEach(() => void (scope = new Scope()));
afterEach(() => scope.close());

const openStore = (maxMarks) => new MarkStore(scope.dir, createLogger('test', 'silent'), maxMarks);
const openRaw = () =>
  open({ path: join(scope.dir, 'marks.mdb'), keyEncoding: 'binary', overlappingSync: false });
const token = (epoch, sequence, shard = 0, set = 'ns/a') => ({ set, shard, epoch, sequence });

test('the keys of format 1 have these bytes', () => {
  const key = markKey(floorKey(token(1, 1, 0x1234)), 0x01a2b3c4d5e6, 'é');
  expect(key.toString('hex')).toBe(['6e732f61', '00', '1234', '000001a2b3c4d5e6', 'c3a9'].join(''));
});

test('while the disk hangs no token is admitted, and checks go on once it answers', async () => {
  const store = openStore();
  const { transact } = store.file;
  let wake;
  const hang = new Promise((resolve) => (wake = resolve));
  store.file.transact = (change) => hang.then(() => transact.call(store.file, change));
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
  scope.defer(() => vi.useRealTimers());
  const check = (machine) => store.admit(token(1, 1), machine).catch(({ code }) => code);

  const checks = [check('a'), check('b')];
  await vi.advanceTimersByTimeAsync(5000);
  checks.push(check('c'));
  await vi.advanceTimersByTimeAsync(10_000);
  expect(await Promise.all(checks)).toEqual(Array(3).fill('storage_failed'));

  vi.useRealTimers();
  wake();
  await expect.poll(() => check('d')).not.toBe('storage_failed');
  expect(await check('e')).toBeUndefined();
  expect(await check('e')).toBe('behind_mark');
  await store.close();
});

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
  expect(raw.getKeysCount()).toBe(7); // The version, the count, the checksum, two floors and two marks.
  await raw.close();
  const reopened = openStore();
  expect(await reopened.admit(token(1, 99), 'm7')).toBe('old_epoch');
  expect(await reopened.admit(token(2, 1), 'm0')).toBe('behind_mark');
  await reopened.close();
});

test('a file of format 1 is read, and an unknown format is refused', async () => {
  let raw = openRaw();
  const header = { version: 1, count: 1, checksum: 1647454570 };
  for (const [key, value] of Object.entries(header)) await raw.put(Buffer.from(key), value);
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

describe('a full store', () => {
  const full = { code: 'too_many_marks' };

  async function fullStore() {
    const store = openStore(3);
    await Promise.all([0, 0, 1].map((shard, index) => store.admit(token(5, 1, shard), `m${index}`)));
    await expect(store.admit(token(5, 1), 'new')).rejects.toMatchObject(full);
    return store;
  }

  test('refuses a new machine and judges known ones as before, after a restart too', async () => {
    await (await fullStore()).close();
    const store = openStore(3);
    await expect(store.admit(token(5, 1), 'new')).rejects.toMatchObject(full);
    const verdicts = [token(5, 2), token(5, 2), token(4, 9)].map((each) => store.admit(each, 'm0'));
    expect(await Promise.all(verdicts)).toEqual([undefined, 'behind_mark', 'old_epoch']);
    await store.close();
  });

  test('gives the room of an old epoch to the token that ends it', async () => {
    const store = await fullStore();
    const outcomes = await Promise.allSettled(
      ['x', 'y', 'z'].map((machine) => store.admit(token(6, 1), machine)),
    );
    expect(outcomes.map(({ value, reason }) => value ?? reason?.code)).toEqual([
      undefined,
      undefined,
      full.code,
    ]);
    await store.close();
  });

  test('frees the room of a shard that the status shows to have moved, and still refuses its old tokens', async () => {
    const store = await fullStore();
    const owner = {
      grants: new Map([
        [0, 5],
        [1, 6],
      ]),
    };
    store.noteEpochs('ns/a', { owners: [owner, owner] });
    expect(await store.admit(token(5, 1), 'new')).toBeUndefined();
    expect(await store.admit(token(5, 1, 1), 'm2')).toBe('old_epoch');
    expect(await store.admit(token(5, 1), 'm0')).toBe('behind_mark');
    await store.close();
  });

  test('finishes a sweep that a crash cut short', async () => {
    await (await fullStore()).close();
    const file = new MarkFile(scope.dir);
    await file.transact(() => file.set(floorKey(token(5, 1, 1)), 6));
    await file.close();
    const store = openStore(3);
    expect(await store.admit(token(5, 1), 'new')).toBeUndefined();
    await store.close();
  });
});

describe('an edited file', () => {
  const floor = floorKey(token(5, 9));
  const mark = markKey(floor, 5, 'vm');

  async function edit(key, value) {
    const raw = openRaw();
    await (value === undefined ? raw.remove(key) : raw.put(key, value));
    await raw.close();
  }

  test.each([
    ['a lower mark', mark, 8, 'checksum does not match'],
    ['a lower floor', floor, 4, 'checksum does not match'],
    ['no mark', mark, undefined, 'checksum does not match'],
    ['no checksum', Buffer.from('checksum'), undefined, 'checksum is missing'],
    ['no version', Buffer.from('version'), undefined, 'names no format'],
    ['a stray key', Buffer.from('stray'), 1, 'an entry is damaged'],
    ...['9', null, NaN, -1, 1.5, {}].map((value) => [`the mark ${value}`, mark, value, 'not a whole number']),
  ])('with %s is refused, by its name and with the way out', async (_edit, key, value, fault) => {
    const store = openStore();
    await store.admit(token(5, 9), 'vm');
    await store.close();
    await edit(key, value);
    expect(openStore).toThrow(new RegExp(`${scope.dir}/marks.mdb .*${fault}.*delete that file`));
  });

  test('under a running store stops all admissions once a bad value is read', async () => {
    const store = openStore();
    await store.admit(token(5, 9), 'vm');
    await edit(mark, null);
    for (const machine of ['vm', 'other']) {
      await expect(store.admit(token(5, 1), machine)).rejects.toMatchObject({
        code: 'storage_failed',
        message: expect.stringContaining('marks.mdb cannot be trusted'),
      });
    }
    await store.close();
  });

  test('could not make NaN pass for a lower value', () => {
    expect(markRefusal(token(5, 9), NaN, 0)).toBe('old_epoch');
    expect(markRefusal(token(5, 9), 5, NaN)).toBe('behind_mark');
  });
});
