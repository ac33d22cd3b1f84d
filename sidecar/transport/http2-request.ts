import { constants, type ServerHttp2Stream } from 'node:http2';
import type { ErrorCode, Problem } from '../../core/errors.js';
import { BodyStream, NO_BYTES, type WholeBody } from '../../core/http/body-stream.js';
import { GRPC_STATUS, grpcError, grpcStatusOf, grpcTimeoutMs, isGrpc } from '../../core/http/grpc.js';
import type { ResponseHead } from '../../core/http/response-parser.js';
import { publicProblem } from '../../core/ingress/sanitize.js';
import {
  declaredLength,
  headBytes,
  HEADER,
  headerValue,
  passedTrailers,
  type RawHeaders,
} from '../../core/http/headers.js';
import { HEAD_BYTES_PER_CALL } from '../../core/routing/capacity.js';
import { afterReads } from '../../runtime/batch.js';
import { monotonicMs } from '../../runtime/clock.js';
import type { BufferHolder, Connection } from './connection.js';
import { withHttp2Headers } from './http2-headers.js';
import type { Http2Session } from './http2-session.js';
import { discard, IncomingRequest, type HttpResponse, type RequestHandler } from './messages.js';
import { detailOf } from './responses.js';
import type { Waiting } from './start-queue.js';
import { dropListeners, readFrom, SMALL_WRITE_BYTES, writeTo } from './streams.js';

/** Timers fire a little early, the app's among them. */
const DEADLINE_SLACK_MS = 5;
/** The memory that a stream's objects take, in Node and in nghttp2. */
const STREAM_BYTES = 16 * 1024;
/** A reset leaves in this time, unless the caller has stopped reading the whole connection. */
const RESET_LEAVES_MS = 20;

/** A stream, as its port weighs it. */
class StreamHolder implements BufferHolder {
  constructor(readonly request: Http2Request) {}

  get stalledBytes(): number {
    return this.request.stalledBytes;
  }

  close(problem: Problem): void {
    this.request.shed(problem);
  }
}

/** One stream of an HTTP/2 connection. */
export class Http2Request extends IncomingRequest {
  declare readonly connection: Connection;
  private readonly isGrpc: boolean;
  private readonly deadlineMs: number;
  private readonly upload: BodyStream;
  private download: BodyStream | undefined;
  private isUploadWanted = false;
  private isSent = false;
  private stage: 'queued' | 'started' | 'answered' = 'queued';
  private place: Waiting | undefined;
  private wasShed = false;
  private readonly headBytes: number;
  private readonly holder = new StreamHolder(this);
  private untrack: () => void;

  constructor(
    method: string,
    url: string,
    headers: RawHeaders,
    private readonly stream: ServerHttp2Stream,
    connection: Connection,
    private readonly session: Http2Session,
  ) {
    const length = stream.endAfterHeaders ? 0 : declaredLength(headers);
    super(method, url, headers, 'http2', false, length, connection);
    this.isGrpc = isGrpc(headers);
    this.deadlineMs = monotonicMs() + ((this.isGrpc ? grpcTimeoutMs(headers) : undefined) ?? Infinity);
    this.headBytes = headBytes(url, headers);
    this.untrack = connection.track(this.holder);
    stream.on('close', () => {
      this.onClosed();
      dropListeners(stream);
    });
    this.upload = stream.endAfterHeaders
      ? BodyStream.of(NO_BYTES)
      : readFrom(stream, () => this.onUploadUnwanted());
    if (stream.endAfterHeaders) return;
    stream.on('data', () => {
      if (this.upload.stalledBytes > SMALL_WRITE_BYTES) connection.weigh(this.holder);
    });
    let trailers: RawHeaders | undefined;
    stream.on('trailers', (_fields, _flags, raw?: RawHeaders) => {
      trailers = passedTrailers(raw);
    });
    // Node ends a stream that was reset just as one that is complete.
    stream.on('end', () => {
      if (stream.aborted || stream.rstCode) this.onClosed();
      else this.upload.end(trailers);
    });
  }

  get stalledBytes(): number {
    const { stream, upload, download, stage } = this;
    // Its objects count only once they outstay the call. Until then its session bounds them, or its budget, which
    // also pays for a body that has all come.
    const ownBytes = stage === 'answered' && this.pace?.isStuck ? STREAM_BYTES + this.headBytes : 0;
    const uploadBytes =
      stage === 'started' && upload.isClosed && !this.isUploadWanted ? 0 : upload.stalledBytes;
    return (
      ownBytes + uploadBytes + (download?.queuedBytes ?? 0) + stream.readableLength + stream.writableLength
    );
  }

  override get isUnread(): boolean {
    return this.stage === 'answered' || this.stream.writableLength > 0;
  }

  /** It starts no sooner than after this turn's reads. By then a short body has come too, and the call can be sent whole. */
  queueFor(handler: RequestHandler): void {
    this.session.hold(this.weight);
    this.place = this.connection.queue(this, () => {
      if (this.stream.closed) return;
      this.session.release(this.weight);
      this.stage = 'started';
      handler.handle(this);
    });
  }

  /** Resets the stream. If the reset cannot leave, the stream keeps its memory, and next time the connection is closed. */
  shed(problem: Problem): void {
    if (this.wasShed) return this.connection.close(problem);
    this.wasShed = true;
    this.evict();
    setTimeout(() => {
      if (!this.isClosed) this.untrack = this.connection.track(this.holder);
    }, RESET_LEAVES_MS).unref();
  }

  wholeBody(): WholeBody | undefined {
    return this.upload.whole();
  }

  openBody(): BodyStream {
    this.isUploadWanted = true;
    if (this.header('expect') !== undefined)
      this.inform({ status: 100, statusMessage: undefined, headers: [] });
    return this.upload;
  }

  inform({ status, headers }: ResponseHead): void {
    const { stream } = this;
    if (stream.headersSent || stream.destroyed || stream.closed) return;
    // Node does not say whether earlier interim responses have been read, so all count as unread.
    if (status !== 100 && !this.mayInform(true)) return;
    withHttp2Headers(headers, (fields) => stream.additionalHeaders({ ...fields, ':status': status }));
  }

  respond(response: HttpResponse): void {
    const { stream } = this;
    if (stream.destroyed || stream.closed) return discard(response);
    const code = this.isGrpc
      ? (headerValue(response.headers, HEADER.error) as ErrorCode | undefined)
      : undefined;
    try {
      if (code === undefined) return this.write(response);
      discard(response);
      const status = this.grpcFailure(grpcStatusOf(code), code, detailOf(response, code), response.headers);
      const headers = ['content-type', 'application/grpc', ...status];
      this.write({ status: 200, statusMessage: undefined, headers, body: NO_BYTES, trailers: undefined });
    } catch {
      // HTTP/1.1 has some answers that HTTP/2 has not, such as a status above 599.
      discard(response);
      stream.close(constants.NGHTTP2_INTERNAL_ERROR);
    }
  }

  destroy(): void {
    this.stream.close(constants.NGHTTP2_CANCEL);
  }

  override evict(): void {
    const { NGHTTP2_REFUSED_STREAM, NGHTTP2_ENHANCE_YOUR_CALM } = constants;
    this.stream.close(this.stage === 'queued' ? NGHTTP2_REFUSED_STREAM : NGHTTP2_ENHANCE_YOUR_CALM);
    // The app need not wait until the reset has left.
    this.download?.cancel();
  }

  protected override get isUnsent(): boolean {
    return this.awaits(this.upload, this.stream.headersSent);
  }

  protected override get sentBytes(): number {
    return this.upload.receivedBytes;
  }

  override get readBytes(): number {
    return Math.max(0, (this.download?.passedBytes ?? 0) - this.stream.writableLength);
  }

  /** Among its connection's unbudgeted streams. */
  private get weight(): number {
    return Math.ceil(this.headBytes / HEAD_BYTES_PER_CALL);
  }

  private write(response: HttpResponse): void {
    const { stream } = this;
    const { status, headers, body, trailers } = response;
    const isStream = body instanceof BodyStream;
    // A gRPC status in the head must end the stream with it.
    const endStream =
      this.method === 'HEAD' ||
      status === 204 ||
      status === 205 ||
      status === 304 ||
      (this.isGrpc && headerValue(headers, 'grpc-status') !== undefined) ||
      (!isStream && body.length === 0 && !trailers);
    // Unless it waits for trailers, Node marks a body as complete before it resets the stream.
    const options = { endStream, waitForTrailers: !endStream, sendDate: false };
    withHttp2Headers(headers, (fields) => {
      fields[':status'] = status;
      stream.respond(fields, options);
    });
    if (endStream) {
      discard(response);
      this.onAnswered();
      return this.onSent();
    }
    if (!isStream) return this.end(body, trailers);
    this.download = body;
    writeTo(stream, body, {
      onStall: () => this.connection.weigh(this.holder),
      end: (last) => this.end(NO_BYTES, last),
      fail: (reason) => {
        if (!this.isGrpc) return stream.close(constants.NGHTTP2_INTERNAL_ERROR);
        const detail = this.isFromIngress ? publicProblem('outcome_unknown').message : reason;
        this.end(NO_BYTES, this.grpcFailure(GRPC_STATUS.unavailable, 'outcome_unknown', detail));
      },
    });
  }

  private end(last: Buffer, trailers: RawHeaders | undefined): void {
    const { stream } = this;
    stream.once('wantTrailers', () => {
      withHttp2Headers(trailers ?? [], (fields) => stream.sendTrailers(fields));
      this.onSent();
    });
    if (last.length > 0) stream.end(last);
    else stream.end();
    this.onAnswered();
  }

  /** A caller that opens no window for the response must not keep a call's room. */
  private onAnswered(): void {
    const isUploading = this.isUploadWanted && !this.upload.isClosed;
    if (this.isClosed || this.stage === 'answered' || isUploading) return;
    this.stage = 'answered';
    this.session.hold(this.weight);
    this.listener?.onAnswered?.();
    if (this.stream.writableLength > SMALL_WRITE_BYTES) this.connection.weigh(this.holder);
  }

  /** An app that gives up at the deadline may just reset its stream, so any failure that late counts as the deadline's. */
  private grpcFailure(status: number, code: ErrorCode, detail: string, ofError: RawHeaders = []): RawHeaders {
    const isLate = monotonicMs() >= this.deadlineMs - DEADLINE_SLACK_MS;
    const fields = grpcError(isLate ? GRPC_STATUS.deadlineExceeded : status, code, detail);
    return [...fields, HEADER.requestId, headerValue(ofError, HEADER.requestId) ?? this.requestId];
  }

  private onSent(): void {
    this.isSent = true;
    if (!this.isUploadWanted) this.onUploadUnwanted();
  }

  /** Tells a caller that is still sending to stop, once it has its response. */
  private onUploadUnwanted(): void {
    const { stream } = this;
    this.isUploadWanted = false;
    if (!this.isSent || stream.endAfterHeaders || stream.readableEnded) return;
    if (!this.upload.isClosed) return this.upload.cancel();
    // Node sends the response's trailers a turn later, and they must leave first.
    setImmediate(() => stream.close());
  }

  private leaveQueue(): void {
    if (this.place) this.place.start = undefined;
    // One read can bring a thousand such streams, and Node keeps their objects until the end of the turn.
    afterReads(() => this.session.release(this.weight));
    this.session.noteEarlyReset();
  }

  private onClosed(): void {
    if (this.isClosed) return;
    this.untrack();
    if (this.stage === 'answered') this.session.release(this.weight);
    else if (this.stage === 'queued') this.leaveQueue();
    this.upload.fail('the caller has left');
    this.download?.cancel();
    this.close();
  }
}
