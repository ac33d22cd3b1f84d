import { isDeepStrictEqual } from 'node:util';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { isSameJson } from '../../../core/data/json.js';
import { caseCount } from '../../support/length.js';

const { value } = fc.letrec((tie) => ({
  value: fc.oneof(
    { maxDepth: 2 },
    fc.constantFrom(0, '0', null),
    fc.array(tie('value'), { maxLength: 2 }),
    tie('object'),
  ),
  object: fc.dictionary(fc.constantFrom('0', 'a'), fc.option(tie('value'), { nil: undefined })),
}));
const stored = (given) => JSON.parse(JSON.stringify(given));

test('values are the same just when they come back from JSON alike', () => {
  fc.assert(
    fc.property(value, value, (a, b) => {
      expect(isSameJson(a, b)).toEqual(isDeepStrictEqual(stored(a), stored(b)));
      expect(isSameJson(a, stored(a))).toBe(true);
    }),
    { numRuns: caseCount(400, 2000) },
  );
});
