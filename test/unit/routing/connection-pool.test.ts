import fc from 'fast-check';
import { expect, test } from 'vitest';
import { ConnectionPool } from '../../../core/routing/connection-pool.js';

test('a pool sheds those that go first before any other, but none that holds nothing', () => {
  const pool = new ConnectionPool({ connections: 9, bytes: 800 });
  for (const [name, bytes] of Object.entries({
    own: 600,
    stranger: 100,
    'stranger 2': 200,
    'stranger idle': 0,
  })) {
    pool.use(name);
    pool.weigh(name, bytes);
  }
  expect(pool.toShed((name) => name.startsWith('stranger'))).toEqual(['stranger 2']);
});

test('a pool sheds only when over its limit, the largest first, until the rest fits', () => {
  const step = fc.tuple(fc.nat(9), fc.option(fc.nat(400)));
  fc.assert(
    fc.property(fc.array(step, { maxLength: 40, size: 'max' }), (steps) => {
      const [pool, held] = [new ConnectionPool({ connections: 5, bytes: 1000 }), new Map()];
      for (const [id, bytes] of steps) {
        held.delete(id);
        if (bytes === null) pool.remove(id);
        else pool.use(id);
        pool.weigh(id, bytes ?? 400);
        if (bytes !== null) held.set(id, bytes);
      }
      expect(new Set(pool.members)).toEqual(new Set(held.keys()));
      expect(pool.isFull).toEqual(held.size >= 5);
      const byUse = [];
      while (byUse.length < held.size) byUse.push(pool.leastRecentlyUsed((id) => !byUse.includes(id)));
      expect(byUse).toEqual([...held.keys()]);

      const sum = (ids) => ids.reduce((total, id) => total + held.get(id), 0);
      const shed = pool.toShed();
      const kept = [...held.keys()].filter((id) => !shed.includes(id));
      expect(shed.length > 0).toBe(sum([...held.keys()]) > 1000);
      expect(sum(kept)).toBeLessThanOrEqual(1000);
      expect(kept.filter((id) => shed.some((other) => held.get(other) < held.get(id)))).toEqual([]);
    }),
  );
});
