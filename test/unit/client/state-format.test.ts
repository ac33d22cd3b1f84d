import { EventEmitter } from 'node:events';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { richCodec } from '../../../client/codec/index.js';
import { snapshot } from '../../../client/entities/snapshot.js';
import { fromStored, toStored } from '../../../client/host/state-format.js';

class Point {
  x = 1;
}
class Account {
  #balance = 0;
  deposit(amount) {
    return (this.#balance += amount);
  }
}
const circular = { list: [] };
circular.list.push(circular);
const roundTrip = (value, codec) => fromStored(JSON.parse(toStored(value, 'state', codec)), codec);

describe('as JSON', () => {
  test.each([
    [{ members: new Set() }, 'state.members is an instance of Set'],
    [{ 'by id': [new Map()] }, 'state["by id"][0] is an instance of Map'],
    [{ bytes: new Uint8Array(1) }, 'state.bytes is an instance of Uint8Array'],
    [{ pattern: /a/ }, 'state.pattern is an instance of RegExp'],
    [{ error: new TypeError('x') }, 'state.error is an instance of TypeError'],
    [{ pending: Promise.resolve() }, 'state.pending is an instance of Promise'],
    [new Account(), 'state is an instance of Account'],
    [{ count: NaN }, 'state.count is NaN'],
    [{ least: Infinity }, 'state.least is Infinity'],
    [{ big: 1n }, 'state.big is a bigint'],
    [{ run() {} }, 'state.run is a function'],
    [{ tag: Symbol() }, 'state.tag is a symbol'],
    [[1, undefined], 'state[1] is undefined'],
    [{ slots: new Array(2) }, 'state.slots[0] is undefined'],
    [circular, 'state.list[0] is a circular reference'],
    ['shardset-codec:rich-1:[1]', 'state is a string that begins with'],
  ])('%o is refused', (value, message) => {
    expect(() => toStored(value, 'state', undefined)).toThrow(message);
  });

  const shared = {};
  test.each([
    [{ at: new Date(0), bytes: Buffer.from('a'), own: { toJSON: () => [1] } }],
    [{ absent: undefined, point: new Point(), bare: Object.create(null), twice: [shared, shared] }],
  ])('%o is stored as JSON.stringify has it', (value) => {
    expect(toStored(value, 'state', undefined)).toBe(JSON.stringify(value));
  });

  test('whatever is accepted comes back the same', () => {
    const anything = fc.anything({
      withSet: true,
      withMap: true,
      withBigInt: true,
      withTypedArray: true,
      withSparseArray: true,
      withBoxedValues: true,
    });
    // JSON has one zero, and no field that is undefined.
    const plain = (value) =>
      value === 0
        ? 0
        : Array.isArray(value)
          ? Array.from(value, plain)
          : value && Object.getPrototypeOf(value) === Object.prototype
            ? Object.fromEntries(
                Object.entries(value).flatMap(([name, inner]) =>
                  inner === undefined ? [] : [[name, plain(inner)]],
                ),
              )
            : value;
    let accepted = 0;
    fc.assert(
      fc.property(anything, (inner) => {
        let back;
        try {
          back = roundTrip({ inner });
        } catch (error) {
          expect(error.message).toMatch(/^state\.inner.* which JSON would lose/s);
          return true;
        }
        accepted++;
        expect(back).toStrictEqual(plain({ inner }));
      }),
      { numRuns: 2000 },
    );
    expect(accepted).toBeGreaterThan(100);
  });
});

describe('with the codec', () => {
  const RICH = {
    members: new Set(['alice']),
    byDay: new Map([[new Date(0), 1n]]),
    buffer: Buffer.from('a\0'),
    bytes: new Uint8Array([1, 2]),
    numbers: [NaN, undefined, -Infinity],
  };

  test('what version 1 has stored still opens, and is what is written', () => {
    const stored =
      'shardset-codec:rich-1:[{"members":1,"byDay":3,"buffer":6,"bytes":9,"numbers":11},["Set",2],"alice",["Map",4,5],["Date","1970-01-01T00:00:00.000Z"],["BigInt","1"],["Buffer",7],[8],"YQA=",["Uint8Array",10],["ArrayBuffer","AQI="],[-3,-1,-5]]';
    expect(fromStored(stored, richCodec)).toStrictEqual(RICH);
    expect(JSON.parse(toStored(RICH, 'state', richCodec))).toBe(stored);
  });

  test('a toJSON is followed, plain fields are kept, and so are circles', () => {
    const back = roundTrip({ own: { toJSON: () => 0 }, point: new Point(), circular }, richCodec);
    expect(back).toStrictEqual({ own: 0, point: { x: 1 }, circular });
  });

  test.each([[new Account()], [() => 1]])('%o is refused by its field', (value) => {
    expect(() => toStored({ inner: [value] }, 'state', richCodec)).toThrow('state.inner[0] cannot be stored');
  });
});

describe('a snapshot', () => {
  test('puts every kind of data back, in place and in order', () => {
    const build = () => ({
      first: 1,
      list: [{ n: 1 }],
      map: new Map([['k', new Point()]]),
      set: new Set([1, 2]),
      at: new Date(5),
      bytes: Buffer.from('ab'),
      frozen: Object.freeze([{ n: 1 }]),
    });
    const state = build();
    const { list } = state;
    const restore = snapshot(state);
    delete state.first;
    Object.assign(state, { first: 2, added: true, list: [] });
    list[0].n = state.frozen[0].n = state.map.get('k').x = state.bytes[0] = 9;
    list.push(2);
    state.map.clear();
    state.set.delete(1);
    state.set.add(1);
    state.at.setTime(6);
    restore();
    expect(state).toStrictEqual(build());
    expect({ fields: Object.keys(state), set: [...state.set], isSameList: state.list === list }).toEqual({
      fields: Object.keys(build()),
      set: [1, 2],
      isSameList: true,
    });
  });

  test('leaves the insides of a connection alone, and takes any depth', () => {
    const state = { socket: Object.assign(new EventEmitter(), { sent: 0 }), chain: {} };
    let last = state.chain;
    for (let depth = 0; depth < 50_000; depth++) last = last.next = {};
    const restore = snapshot(state);
    state.socket.sent = last.changed = 1;
    restore();
    expect({ sent: state.socket.sent, last }).toEqual({ sent: 1, last: {} });
  });
});
