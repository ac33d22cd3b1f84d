import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Doc } from 'yjs';
import { changeBetween } from '../../../examples/rooms/page/change.js';
import { caseCount } from '../../support/length.js';

test("the editor's change turns a Y.Text into the new text, wherever the caret is", () => {
  // These emoji share their first or their second half.
  const texts = fc.string({ unit: fc.constantFrom('a', 'b', '\n', '\u{1f600}', '\u{1f601}', '\u{1fa00}') });
  fc.assert(
    fc.property(texts, texts, fc.nat(), (before, after, position) => {
      const text = new Doc().getText();
      text.insert(0, before);
      const { index, removed, inserted } = changeBetween(before, after, position % (after.length + 1));
      text.delete(index, removed);
      text.insert(index, inserted);
      expect(text.toJSON()).toBe(after);
    }),
    { numRuns: caseCount(200, 1000) },
  );
});

test.each([
  ['aa', 'aaa', 1, { index: 0, removed: 0, inserted: 'a' }],
  ['aa', 'aaa', 3, { index: 2, removed: 0, inserted: 'a' }],
  ['aaa', 'aa', 1, { index: 1, removed: 1, inserted: '' }],
  ['one two', 'one 2', 5, { index: 4, removed: 3, inserted: '2' }],
])('from %j to %j with the caret at %d, only the edit is sent', (before, after, caret, change) =>
  expect(changeBetween(before, after, caret)).toEqual(change),
);
