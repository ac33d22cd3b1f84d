import { connect, type Socket } from 'node:net';
import { Duplex } from 'node:stream';
import { connect as connectTls, type ConnectionOptions } from 'node:tls';

/** All lines read into it, and each listener is done with the bytes before the next read. */
const READ_BUFFER = Buffer.allocUnsafeSlow(64 * 1024);

export interface LineListener {
  onConnected(): void;
  /** The bytes are valid only during the call. */
  onData(bytes: Buffer): void;
  /** Without an error, the other end has closed the line. */
  onClosed(error: Error | undefined): void;
  onDeadline(): void;
}

/** One connection to the next hop, with none of a stream's cost for each read. */
export class Line {
  readonly socket: Socket;
  /** Absent while the line is idle. */
  listener: LineListener | undefined;
  isConnected = false;
  /** When its pool next calls `onDeadline`, or closes it if it is idle. */
  deadlineMs = Infinity;

  constructor(
    address: { host: string; port: number },
    tls: ConnectionOptions | undefined,
    onGone: (line: Line) => void,
  ) {
    const callback = (length: number): boolean => {
      // Nothing was asked, so whatever this is must never pass for an answer.
      if (!this.listener) this.socket.destroy();
      this.listener?.onData(READ_BUFFER.subarray(0, length));
      return true;
    };
    const options = { host: address.host, port: address.port, onread: { buffer: READ_BUFFER, callback } };
    this.socket = (tls ? connectTls({ ...tls, ...options }) : connect(options))
      .setNoDelay()
      .setKeepAlive(true, 1000);
    let fault: Error | undefined;
    this.socket
      .once(tls ? 'secureConnect' : 'connect', () => {
        this.isConnected = true;
        this.listener?.onConnected();
      })
      .on('error', (error) => (fault = error))
      .once('end', () => this.socket.destroy())
      .once('close', () => {
        onGone(this);
        this.listener?.onClosed(fault);
      });
  }

  /**
   * A stand-in for the socket, on which Node's HTTP client can read an answer that has begun with these bytes.
   * What is written to it goes nowhere, since the request has been sent. `onDone` gets whether it was read out.
   */
  replay(
    first: Buffer,
    listener: Pick<LineListener, 'onDeadline'>,
    onDone: (isDrained: boolean) => void,
  ): Duplex {
    const { socket } = this;
    let isOurs = true;
    const stream = new Duplex({
      readableHighWaterMark: 1,
      read: () => void (isOurs && socket.resume()),
      write: (_chunk, _encoding, done) => done(),
      destroy(error, done) {
        isOurs = false;
        socket.resume();
        onDone(!error && stream.readableLength === 0);
        done(error);
      },
    });
    const onData = (bytes: Buffer): void =>
      void (stream.push(Buffer.from(bytes)) || (isOurs && socket.pause()));
    const onClosed = (error: Error | undefined): void =>
      void (error ? stream.destroy(error) : stream.push(null));
    this.listener = {
      onData,
      onClosed,
      onConnected: () => undefined,
      onDeadline: () => listener.onDeadline(),
    };
    onData(first);
    return stream;
  }
}
