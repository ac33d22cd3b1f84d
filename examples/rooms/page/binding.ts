import type { Doc, YTextEvent } from 'yjs';
import { changeBetween } from './change.js';

/** Edits in place, so that the caret and the selection stay with their text. */
function showRemoteEdit(area: HTMLTextAreaElement, { delta }: YTextEvent): void {
  let index = 0;
  for (const { retain = 0, insert, delete: removed = 0 } of delta) {
    const inserted = typeof insert === 'string' ? insert : '';
    index += retain;
    if (retain === 0) area.setRangeText(inserted, index, index + removed, 'preserve');
    index += inserted.length;
  }
}

/** Keeps a textarea and a document's text equal. The text is only ever its value, and never markup. */
export function bind(area: HTMLTextAreaElement, doc: Doc): void {
  const text = doc.getText('text');
  area.addEventListener('input', () => {
    const { index, removed, inserted } = changeBetween(text.toJSON(), area.value, area.selectionEnd);
    doc.transact(() => {
      text.delete(index, removed);
      text.insert(index, inserted);
    });
  });
  text.observe((event, { local }) => {
    if (local) return;
    showRemoteEdit(area, event);
    // Another kind of client may write what a textarea does not keep, such as \r.
    if (area.value !== text.toJSON()) area.value = text.toJSON();
  });
}
