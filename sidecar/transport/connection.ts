import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import type { Problem } from '../../core/errors.js';
import type { BodyStream } from '../../core/http/body-stream.js';
import { headBytes } from '../../core/http/headers.js';
import { MAX_FORWARDED_HEADER_BYTES, MAX_JSON_BODY_BYTES, SMALL_BODY_BYTES } from '../../core/limits.js';
import { endWithProblem } from '../../runtime/http.js';

/** The memory that a parsed request's objects take, apart from its text. */
export const REQUEST_BYTES = 2048;
export const KEEP_ALIVE_MS = 72_000;

/** A connection, or one request among a connection's many, that can make the sidecar hold bytes. */
export interface BufferHolder {
  /** What has arrived and cannot be passed on yet, and what was written and is not read yet. */
  readonly stalledBytes: number;
  /** When memory is short, those from the front door are closed first. */
  readonly isFromIngress?: boolean;
  close(problem: Problem): void;
}

/** What a connection needs from the port that accepted it. */
export interface ConnectionOwner {
  noteUse(connection: Connection): void;
  admitCaller(connection: Connection): void;
  countAsCaller(connection: Connection): void;
  countAsSubscriber(connection: Connection): void;
  track(holder: BufferHolder): () => void;
  weigh(connection: Connection): void;
  forget(connection: Connection): void;
}

const parsedBytes = ({ url = '', rawHeaders }: IncomingMessage): number => headBytes(url, rawHeaders);

/** One incoming connection, and what it makes the sidecar hold. */
export class Connection implements BufferHolder {
  /**
   * Which limit it counts against. It is a `caller` once a proxied call on it has been accepted, and a
   * `subscriber` while it carries a WebSocket or an event stream, which have a budget of their own.
   */
  role: 'other' | 'caller' | 'subscriber' = 'other';
  /** Requests that wait for the response before theirs. */
  pipelined: Set<IncomingMessage> | undefined;
  /** Its proxied HTTP/1.1 request, and that one's bodies if they are streamed. */
  request: { readonly isFromIngress: boolean; close(): void } | undefined;
  upload: BodyStream | undefined;
  download: BodyStream | undefined;
  /** Open HTTP/2 streams. */
  streams = 0;
  /** Set if it speaks HTTP/2. */
  session: { close(): void } | undefined;
  private response: ServerResponse | undefined;
  private readBeforeRequest = 0;

  constructor(
    private readonly port: ConnectionOwner,
    public socket: Socket,
    /** False until a TLS handshake is over, and after an upgrade. */
    public speaksHttp1: boolean,
  ) {}

  /** Whether the other end is waiting for the sidecar to answer. */
  get isBeingServed(): boolean {
    const { response } = this;
    return this.streams > 0 || (response !== undefined && response.req.complete && !response.writableEnded);
  }

  get isIdle(): boolean {
    return this.streams === 0 && !this.response && !this.request;
  }

  get isFromIngress(): boolean {
    return this.request?.isFromIngress === true;
  }

  get stalledBytes(): number {
    const { socket, upload, download } = this;
    let bytes = socket.readableLength + socket.writableLength + (download?.queuedBytes ?? 0);
    bytes += this.speaksHttp1 ? this.unfinishedBytes() : (upload?.stalledBytes ?? 0);
    for (const request of this.pipelined ?? [])
      bytes += REQUEST_BYTES + parsedBytes(request) + request.readableLength;
    return bytes;
  }

  begin(response: ServerResponse): void {
    // Node may begin a pipelined request before it has closed the last response.
    if (this.response) this.end(this.response);
    this.response = response;
  }

  end(response: ServerResponse): void {
    if (this.response !== response) return;
    this.response = undefined;
    this.closeRequest();
    this.readBeforeRequest = this.socket.bytesRead;
    if (this.role === 'subscriber') this.port.countAsCaller(this);
  }

  /** Tells an HTTP/1.1 caller, in the response that it is waiting for, to send no more. */
  stopKeepAlive(): void {
    if (this.response && !this.response.headersSent) this.response.shouldKeepAlive = false;
  }

  onClosed(): void {
    this.port.forget(this);
    this.upload?.fail('the caller has left');
    this.closeRequest();
  }

  onUpgraded(): void {
    this.speaksHttp1 = false;
    this.response = undefined;
  }

  onStreamOpened(): void {
    this.streams++;
    this.port.noteUse(this);
  }

  admit(): void {
    if (this.role === 'other') this.port.admitCaller(this);
  }

  becomeSubscription(): void {
    this.port.countAsSubscriber(this);
  }

  /** Has the port weigh one of its requests. Returns the function that ends that. */
  track(holder: BufferHolder): () => void {
    return this.port.track(holder);
  }

  /** For a writer that can fill many connections before the next weighing. */
  weigh(): void {
    this.port.weigh(this);
  }

  /** Sends the problem first, unless the caller could take it for the outcome of a request that was acted on. */
  close(problem: Problem): void {
    const { socket, response } = this;
    const isUntouched =
      !response || (this.role === 'other' && !response.req.complete && !response.headersSent);
    if (this.speaksHttp1 && isUntouched) endWithProblem(socket, problem);
    socket.destroy();
  }

  private closeRequest(): void {
    const { request, download } = this;
    this.request = undefined;
    this.download = undefined;
    // An upload may outlast its response. It is kept so that `onClosed` can fail it, which Node would not do.
    if (this.upload?.isClosed) this.upload = undefined;
    download?.cancel();
    request?.close();
  }

  private unfinishedBytes(): number {
    const { response, upload } = this;
    if (response && this.role !== 'other') {
      // The call's head, and the start of a body of known length, are charged to its budget.
      const { headers, readableLength } = response.req;
      const chargedBytes = headers['content-length'] === undefined ? 0 : SMALL_BODY_BYTES;
      return Math.max(0, readableLength + (upload?.stalledBytes ?? 0) - chargedBytes);
    }
    // The rest of a refused body is read too, and dropped.
    const mostKept = MAX_FORWARDED_HEADER_BYTES + (response ? MAX_JSON_BODY_BYTES : 0);
    const unparsedBytes = Math.min(mostKept, this.socket.bytesRead - this.readBeforeRequest);
    return (response ? parsedBytes(response.req) : 0) + unparsedBytes;
  }
}
