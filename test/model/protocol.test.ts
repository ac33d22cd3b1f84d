import { beforeAll, describe, expect, test } from 'vitest';
import { CONFIGURATIONS } from './configurations.js';
import { requireTools, verify } from './spin.js';

// All in one file, so that one verifier runs at a time.
beforeAll(requireTools);

for (const { name, model, sizes, reaches = [], bugs = {}, isLong } of CONFIGURATIONS) {
  describe(name, { tags: isLong ? ['long'] : [] }, () => {
    test('every property holds in every state', async ({ annotate }) => {
      const { verdict, states, report } = await verify(model, sizes);
      expect(verdict, report).toBe('holds');
      await annotate(`${states} states`);
    });

    test.each(reaches)('reaches %s', async (milestone) => {
      const { verdict, report } = await verify(model, { ...sizes, TARGET: milestone });
      expect(verdict, report).toBe('violated');
    });

    test.each(Object.entries(bugs))('the bug %s breaks %s', async (bug, property) => {
      const { verdict, report } = await verify(model, { ...sizes, [bug]: 1, TARGET: property });
      expect(verdict, report).toBe('violated');
    });
  });
}

describe('the checker', () => {
  const sizes = { EPOCHS: 2, SEQUENCES: 2 };

  test('does not blame a property for a bug that breaks another', async () => {
    const { verdict } = await verify('fence', { ...sizes, MARK_PER_SHARD: 1, TARGET: 'no_older_token' });
    expect(verdict).toBe('holds');
  });

  test('finds a bug when it is not told which property to watch', async () => {
    expect((await verify('fence', { ...sizes, MARK_PER_SHARD: 1 })).verdict).toBe('violated');
  });

  test.each([
    ['depth', { maxDepth: 3 }],
    ['memory', { memoryMiB: 1 }],
  ])('refuses a search that ran out of %s', async (_, limits) => {
    await expect(verify('fence', sizes, limits)).rejects.toThrow('The search was truncated');
  });
});
