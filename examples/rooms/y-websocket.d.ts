// The package has these types, but its `exports` does not lead to them.
declare module 'y-websocket/bin/utils' {
  import type { IncomingMessage } from 'node:http';
  import type { WebSocket } from 'ws';

  export function setupWSConnection(connection: WebSocket, request: IncomingMessage): void;
}
