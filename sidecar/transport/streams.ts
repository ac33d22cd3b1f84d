import type { Http2Stream } from 'node:http2';
import type { Socket } from 'node:net';
import type { Readable, Writable } from 'node:stream';
import { BodyStream, type BodySink } from '../../core/http/body-stream.js';

/** A body up to this size is cheaper to copy behind its head, as text, than to write beside it. */
export const SMALL_WRITE_BYTES = 4096;
/** How long a connection that we have ended waits for the other end to close. */
export const LINGER_MS = 5000;

/** Whoever calls this must end or fail the body. Once the body is cancelled, what comes is read and dropped. */
export function readFrom(readable: Readable, onCancel?: () => void): BodyStream {
  const body = new BodyStream({
    resume: () => void readable.resume(),
    cancel() {
      readable.resume();
      onCancel?.();
    },
  });
  readable.on('data', (chunk: Buffer) => {
    if (!body.push(chunk)) readable.pause();
  });
  return body;
}

export interface WriteListener extends Omit<BodySink, 'write'> {
  /** The writable holds a chunk that it cannot send yet. Hundreds may stall between two weighings of a port. */
  onStall: () => void;
}

export function writeTo(writable: Writable, body: BodyStream, { end, fail, onStall }: WriteListener): void {
  writable.on('drain', () => body.resume());
  const write = (chunk: Buffer): boolean => {
    if (writable.write(chunk)) return true;
    // Shedding may cancel the body, which is in the middle of a write.
    queueMicrotask(onStall);
    return false;
  };
  body.pipeTo({ write, end, fail });
}

/** A plain close would leave the kernel to send what is unread, and a body that ends by closing would look complete. */
export function breakOff(socket: Socket): void {
  if (socket.destroyed || 'encrypted' in socket) socket.destroy();
  else socket.resetAndDestroy();
}

export function destroyLater(socket: Socket): void {
  if (socket.destroyed) return;
  const timer = setTimeout(() => socket.destroy(), LINGER_MS);
  socket.once('close', () => clearTimeout(timer));
}

/** Closing with bytes unread would reset the connection, and the other end could lose what we sent last. */
export function endAndLinger(socket: Socket): void {
  socket.end(() => destroyLater(socket));
}

const ignore = (): void => undefined;

/**
 * Node's native handle keeps a closed HTTP/2 stream alive until a full collection. Through its listeners it would keep
 * its whole call too, which each young collection would then have to copy.
 */
export function dropListeners(closed: Http2Stream): void {
  closed.removeAllListeners().on('error', ignore);
}
