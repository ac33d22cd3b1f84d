import type { Socket } from 'node:net';
import { BodyStream, type BodySink, type BodySource } from '../../core/http/body-stream.js';
import type { Connection } from './connection.js';
import { connectionOf } from './port.js';
import { destroyLater, endAndLinger } from './streams.js';

// A sidecar keeps thousands of these, so they share their listeners and make no closures.

function onData(this: Socket, chunk: Buffer): void {
  if (connectionOf(this)?.upload?.push(chunk) === false) this.pause();
}

function onDrain(this: Socket): void {
  connectionOf(this)?.download?.resume();
}

/** Before the upgrade, a caller that has sent its last byte has hung up. After it, the app gets a moment to close. */
function onEnd(this: Socket): void {
  const connection = connectionOf(this);
  connection?.upload?.end();
  if (connection?.speaksHttp1) this.destroySoon();
  else destroyLater(this);
}

/** The connection of a caller that has asked for an upgrade, as the source of one body and the sink of another. */
export class UpgradedSocket implements BodySource, BodySink {
  constructor(private readonly connection: Connection) {
    connection.socket.on('end', onEnd);
  }

  read(): BodyStream {
    const { connection } = this;
    const body = new BodyStream(this);
    connection.upload = body;
    if (connection.socket.destroyed) body.fail('the caller has left');
    connection.socket.on('data', onData);
    return body;
  }

  send(head: string, body: BodyStream): void {
    const { connection } = this;
    connection.onUpgraded();
    connection.socket.on('drain', onDrain).write(head, 'latin1');
    body.pipeTo(this);
  }

  resume(): void {
    this.connection.socket.resume();
  }

  /** What still comes is read and dropped. */
  cancel(): void {
    this.resume();
  }

  write(chunk: Buffer): boolean {
    return this.connection.socket.write(chunk);
  }

  end(): void {
    endAndLinger(this.connection.socket);
  }

  fail(): void {
    this.connection.socket.destroySoon();
    destroyLater(this.connection.socket);
  }
}
