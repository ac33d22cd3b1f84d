import fc from 'fast-check';
import { expect, test } from 'vitest';
import { KeyedQueue } from '../../../core/data/keyed-queue.js';

test('a keyed queue gives the oldest item, whatever was set, deleted and taken before', () => {
  const step = fc.tuple(fc.constantFrom('set', 'set', 'delete', 'shift'), fc.nat(12), fc.nat());
  fc.assert(
    fc.property(fc.array(step, { size: 'medium' }), (steps) => {
      const [queue, model] = [new KeyedQueue(), new Map()];
      for (const [action, key, item] of steps) {
        const [[oldestKey, oldest] = []] = model;
        if (action === 'shift') {
          expect(queue.shift()).toBe(oldest);
          model.delete(oldestKey);
        } else for (const each of [queue, model]) each[action](key, item);
        expect([...queue.values()]).toEqual([...model.values()]);
      }
    }),
  );
});
