import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Bag } from '../../../core/data/bag.js';

test('a bag holds what was added and not taken out, in whatever order, and however often', () => {
  fc.assert(
    fc.property(fc.array(fc.nat(5)), (leaving) => {
      const bag = new Bag();
      const leave = [0, 1, 2, 3, 4, 5].map((item) => bag.add(item));
      for (const item of leaving) leave[item]();
      expect(bag.items.sort()).toEqual([0, 1, 2, 3, 4, 5].filter((item) => !leaving.includes(item)));
    }),
  );
});
