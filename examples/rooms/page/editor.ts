import { WebsocketProvider } from 'y-websocket';
import { Doc } from 'yjs';
import { showText } from './text-view.js';

const name = document.getElementById('room') as HTMLInputElement;
const status = document.getElementById('status') as HTMLElement;
const warning = document.getElementById('warning') as HTMLElement;
const host = document.getElementById('text') as HTMLElement;

function join(room: string): void {
  const doc = new Doc();
  let isOpen = false;
  // Two tabs would otherwise pass edits to each other directly, and show nothing about the server.
  const options = { disableBc: true };
  const provider = new WebsocketProvider(
    `${location.origin.replace('http', 'ws')}/rooms`,
    room,
    doc,
    options,
  );

  async function showOwner(): Promise<void> {
    const { ws } = provider;
    const pod = await fetch(`/rooms/${room}`).then(
      (answer) => (answer.ok ? answer.text() : undefined),
      () => undefined,
    );
    if (provider.ws === ws) status.textContent = pod ? `Connected to ${pod}` : 'Connected';
  }

  provider.on('sync', (isSynced) => {
    if (!isSynced) return;
    // Until now the text was unknown, and must not pass for empty.
    if (!isOpen) showText(host, doc);
    isOpen = true;
    void showOwner();
  });
  provider.on('connection-close', () => {
    status.textContent = isOpen
      ? 'Reconnecting. You can keep typing.'
      : 'The room cannot be opened yet. Trying again.';
  });
  provider.awareness.on('change', () => {
    const states = [...provider.awareness.getStates().values()] as { warning?: string }[];
    warning.textContent = states.find((state) => state.warning)?.warning ?? '';
  });
}

// After Back or Forward, a field with autocomplete="off" shows its default, and not what was last typed in it.
name.defaultValue = new URLSearchParams(location.search).get('room') ?? 'lobby';
if (name.checkValidity()) join(name.value);
else status.textContent = `A room's name is ${name.title}.`;
