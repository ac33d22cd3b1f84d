import { insertNewline, standardKeymap } from '@codemirror/commands';
import { EditorState } from '@codemirror/state';
import { EditorView, keymap, placeholder } from '@codemirror/view';
import { yCollab, yUndoManagerKeymap } from 'y-codemirror.next';
import { applyUpdate, Doc, encodeStateAsUpdate, encodeStateVector, type YTextEvent } from 'yjs';

const THEME = EditorView.theme({
  '&': { height: '100%' },
  '.cm-scroller': { font: 'inherit' },
  '.cm-content': { padding: '12px 6px', caretColor: 'currentColor !important' },
});

function touches({ delta }: YTextEvent, line: { from: number; to: number }): boolean {
  let index = 0;
  return delta.some(({ retain = 0, delete: removed = 0 }) => {
    const from = index;
    index += retain + removed;
    return retain === 0 && from <= line.to && index >= line.from;
  });
}

/**
 * Keeps the editor's copy equal to the room. The browser abandons a word that an input method is composing if its line
 * is redrawn, and にほ then 日本 would give にほ日本. So after another's edit in that line, the copy waits for the word.
 */
function keepInStep(room: Doc, shown: Doc, view: EditorView): void {
  let isBehind = false;
  const catchUp = (): void => {
    if (!isBehind || view.compositionStarted) return;
    isBehind = false;
    applyUpdate(shown, encodeStateAsUpdate(room, encodeStateVector(shown)), room);
  };
  shown.on('update', (update, origin) => origin !== room && applyUpdate(room, update, shown));
  // Yjs tells the text's observers of a change before it emits the update.
  room.getText('text').observe((event, { origin }) => {
    const { doc, selection } = view.state;
    if (origin !== shown && view.compositionStarted)
      isBehind ||= touches(event, doc.lineAt(selection.main.head));
  });
  room.on('update', (update, origin) => {
    if (origin === shown) return;
    if (isBehind) catchUp();
    else applyUpdate(shown, update, room);
  });
  // CodeMirror has yet to read the finished word.
  view.contentDOM.addEventListener('compositionend', () => setTimeout(catchUp));
}

/** Shows CodeMirror in `host`. Its published binding turns keys into edits, and undoes only this tab's own. */
export function showText(host: HTMLElement, room: Doc): void {
  const shown = new Doc();
  applyUpdate(shown, encodeStateAsUpdate(room));
  const text = shown.getText('text');
  // In a shadow root CodeMirror needs no inline <style>, which the page's Content-Security-Policy forbids.
  const root = host.attachShadow({ mode: 'open' });
  const view = new EditorView({
    root,
    parent: root,
    doc: text.toJSON(),
    extensions: [
      yCollab(text, null),
      keymap.of([...yUndoManagerKeymap, { key: 'Enter', run: insertNewline }, ...standardKeymap]),
      // Another kind of client may write \r\n. Counted as one character, it would shift every edit after it.
      EditorState.lineSeparator.of('\n'),
      EditorView.clipboardInputFilter.of((pasted) => pasted.replace(/\r\n?/g, '\n')),
      EditorView.lineWrapping,
      EditorView.contentAttributes.of({ 'aria-label': "The room's text" }),
      placeholder('Open this page in a second window, and type in both.'),
      THEME,
    ],
  });
  keepInStep(room, shown, view);
}
