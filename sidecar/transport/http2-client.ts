import { connect, constants, type ClientHttp2Session, type ClientHttp2Stream } from 'node:http2';
import { ByteCollector } from '../../core/data/bytes.js';
import { messageOf, Problem } from '../../core/errors.js';
import { BodyStream, type BodySink } from '../../core/http/body-stream.js';
import { MAX_FORWARDED_HEADER_BYTES, SMALL_BODY_BYTES } from '../../core/limits.js';
import { passedTrailers, type RawHeaders } from '../../core/http/headers.js';
import { connectionForStream, StreamCount } from '../../core/routing/resets.js';
import { monotonicMs } from '../../runtime/clock.js';
import { hostPort } from '../../runtime/net.js';
import { afterReads } from '../../runtime/batch.js';
import { CONNECT_TIMEOUT_MS, PendingRequests, type PendingRequest } from './pending-request.js';
import {
  CONNECTION_WINDOW_BYTES,
  fromHttp2,
  MAX_HEADER_PAIRS,
  MAX_SESSION_MEMORY,
  withHttp2Headers,
} from './http2-headers.js';
import {
  NotDelivered,
  Unreachable,
  type HttpResponse,
  type OutgoingRequest,
  type Transport,
} from './messages.js';
import { dropListeners, readFrom } from './streams.js';

/** A connection's stream ids are odd and have 31 bits. */
const MAX_STREAMS_EVER = 2 ** 29;
const MAX_REFUSALS = 3;
const ignore = (): void => undefined;

interface Session {
  session: ClientHttp2Session;
  streams: StreamCount;
  started: number;
  /** What `started` was at the last check for idleness. */
  startedBefore: number;
}

const takesStreams = ({ session }: Session): boolean => !session.closed && !session.destroyed;

/** HTTP/2 without TLS to one address. It opens another connection at the app's limit on streams, or well before that on resets. */
export class Http2Client implements Transport {
  private readonly pendingRequests = new PendingRequests();
  private readonly sessions = new Set<Session>();
  /** Those that took new streams when a request was last sent. */
  private usable: Session[] = [];
  private connecting: { session: ClientHttp2Session; waiting: RoundTrip[] } | undefined;

  constructor(private readonly options: { host: string; port: number; idleMs: number }) {}

  send(request: OutgoingRequest): Promise<HttpResponse> {
    return this.pendingRequests.begin(request, (pending) => this.dispatch(new RoundTrip(pending, this)));
  }

  destroy(): void {
    this.connecting?.session.destroy();
    for (const { session } of this.sessions) session.destroy();
  }

  dispatch(roundTrip: RoundTrip): void {
    if (!roundTrip.pending.isWaiting) return;
    if (!this.usable.every(takesStreams)) this.usable = this.usable.filter(takesStreams);
    const chosen = connectionForStream(this.usable, monotonicMs());
    if (chosen) {
      roundTrip.start(chosen);
      chosen.started++;
      if (chosen.started >= MAX_STREAMS_EVER) chosen.session.close();
      return;
    }
    this.connecting ??= this.connect();
    this.connecting.waiting.push(roundTrip);
  }

  /** No request leaves before the app's settings have come, so one that speaks no HTTP/2 never gets any. */
  private connect(): NonNullable<Http2Client['connecting']> {
    const { host, port } = this.options;
    const session = connect(`http://${hostPort(host, port)}`, {
      settings: { enablePush: false, maxHeaderListSize: MAX_FORWARDED_HEADER_BYTES },
      maxHeaderListPairs: MAX_HEADER_PAIRS,
      maxSessionMemory: MAX_SESSION_MEMORY,
    });
    const waiting: RoundTrip[] = [];
    const settle = (error?: Error): void => {
      if (this.connecting?.session !== session) return;
      this.connecting = undefined;
      clearTimeout(timer);
      if (error) session.destroy();
      else this.adopt(session);
      for (const roundTrip of waiting.splice(0))
        if (error) roundTrip.pending.fail(error.message, error);
        else this.dispatch(roundTrip);
    };
    const timer = setTimeout(() => settle(new Unreachable('the connection timed out')), CONNECT_TIMEOUT_MS);
    session
      .once('remoteSettings', () => settle())
      .on('close', () => settle(new Unreachable('the connection was closed')))
      .on('error', (error: NodeJS.ErrnoException) =>
        settle(
          error.code === 'ERR_HTTP2_ERROR'
            ? new Problem('unavailable', 'the app does not speak HTTP/2 without TLS on its port')
            : new Unreachable(messageOf(error)),
        ),
      );
    return { session, waiting };
  }

  private adopt(session: ClientHttp2Session): void {
    const entry = { session, streams: new StreamCount(), started: 0, startedBefore: 0 };
    const readLimit = (): void => {
      entry.streams.maxOpen = Math.max(1, session.remoteSettings.maxConcurrentStreams ?? Infinity);
    };
    // Some servers wait for their idle connections before they exit.
    const timer = setInterval(() => {
      if (entry.streams.open === 0 && entry.started === entry.startedBefore) session.close();
      entry.startedBefore = entry.started;
    }, this.options.idleMs).unref();
    readLimit();
    if (!session.destroyed) session.setLocalWindowSize(CONNECTION_WINDOW_BYTES);
    this.sessions.add(entry);
    this.usable.push(entry);
    session.on('remoteSettings', readLimit).on('close', () => {
      clearInterval(timer);
      this.sessions.delete(entry);
    });
  }
}

/** One request and its response. If the app refuses the stream unread, it is sent again on another. */
class RoundTrip implements BodySink {
  private stream: ClientHttp2Stream | undefined;
  private upload: BodyStream | undefined;
  /** What was sent of a streamed body, while that is little and the app may yet refuse it. */
  private sent: ByteCollector | undefined = new ByteCollector(SMALL_BODY_BYTES);
  private ending: { trailers: RawHeaders | undefined } | undefined;
  private download: BodyStream | undefined;
  private refusals = 0;
  /** The stream was reset with no error, since its body was never asked for. */
  private isCutShort = false;
  private continueTimer: NodeJS.Timeout | undefined;

  constructor(
    readonly pending: PendingRequest,
    private readonly client: Http2Client,
  ) {
    pending.onAbort = this;
  }

  start(entry: Session): void {
    const { pending } = this;
    const { method, path, headers, whole, continueMs, caller } = pending.request;
    // Unless it waits for trailers, Node marks a body as complete before it resets the stream.
    const waitForTrailers = !whole || whole.trailers !== undefined;
    const options = { endStream: !waitForTrailers && whole.body.length === 0, waitForTrailers };
    let stream: ClientHttp2Stream;
    try {
      stream = withHttp2Headers(headers, (fields) => {
        Object.assign(fields, { ':method': method, ':path': path, ':authority': fields.host });
        fields.host = undefined;
        return entry.session.request(fields, options);
      });
    } catch (error) {
      return pending.fail('', new Problem('bad_request', `HTTP/2 cannot carry it: ${messageOf(error)}`));
    }
    this.stream = stream;
    pending.isSent = true;
    entry.streams.open++;
    stream
      .on('error', ignore)
      .on('response', (fields, _flags, raw: RawHeaders = []) =>
        this.onResponse(stream, Number(fields[':status']), raw),
      )
      .on('headers', (fields, _flags, raw: RawHeaders = []) => {
        const status = Number(fields[':status']);
        pending.noteProgress();
        if (status === 100) this.openUpload();
        else caller.inform({ status, statusMessage: undefined, headers: fromHttp2(raw) });
      })
      .on('close', () => {
        const nowMs = monotonicMs();
        entry.streams.onClosed(this.isCutShort || stream.rstCode !== constants.NGHTTP2_NO_ERROR, nowMs);
        if (entry.streams.open === 0 && entry.streams.isSpent(nowMs)) entry.session.close();
        this.onClosed(stream);
        dropListeners(stream);
      });
    if (waitForTrailers) {
      stream.once('wantTrailers', () =>
        withHttp2Headers((whole ?? this.ending)?.trailers ?? [], (fields) => stream.sendTrailers(fields)),
      );
    }
    if (whole) {
      if (!options.endStream) stream.end(whole.body);
      return;
    }
    stream.on('drain', () => this.upload?.resume());
    if (this.upload) return this.sendAgain(stream, this.upload);
    if (continueMs === 0) this.openUpload();
    else this.continueTimer = setTimeout(() => this.openUpload(), continueMs);
  }

  abort(): void {
    clearTimeout(this.continueTimer);
    this.stream?.close(constants.NGHTTP2_CANCEL);
    this.upload?.cancel();
  }

  write(chunk: Buffer): boolean {
    const { stream, pending } = this;
    pending.noteProgress();
    if (this.sent?.add(chunk) === false) this.sent = undefined;
    if (stream) return stream.writable && stream.write(chunk);
    if (!this.sent) pending.fail('the app refused the stream');
    return false;
  }

  end(trailers: RawHeaders | undefined): void {
    this.ending = { trailers };
    this.stream?.end();
  }

  fail(reason: string): void {
    this.pending.fail(reason);
    this.download?.fail(reason);
    this.abort();
  }

  private openUpload(): void {
    const { whole, caller } = this.pending.request;
    clearTimeout(this.continueTimer);
    if (whole || this.upload) return;
    this.upload = caller.openBody();
    this.upload.pipeTo(this);
  }

  private sendAgain(stream: ClientHttp2Stream, upload: BodyStream): void {
    if (this.sent?.length) stream.write(this.sent.bytes);
    if (this.ending) stream.end();
    else upload.resume();
  }

  private onResponse(stream: ClientHttp2Stream, status: number, raw: RawHeaders): void {
    clearTimeout(this.continueTimer);
    this.sent = undefined;
    const body = readFrom(stream, () => this.abort());
    this.download = body;
    let trailers: RawHeaders | undefined;
    stream.on('trailers', (_fields, _flags, last: RawHeaders = []) => {
      trailers = last;
      // The whole body has come. It is read without a pause, or Node would drop it if the connection closed.
      stream.removeAllListeners('data').on('data', (chunk: Buffer) => body.push(chunk));
      stream.resume();
    });
    // Node ends a stream that was reset just as one that is complete.
    stream.on('end', () => {
      if (trailers || !stream.rstCode) body.end(passedTrailers(trailers));
      this.isCutShort = !stream.closed && !(this.upload ?? this.pending.request.whole);
      if (stream.closed || this.isCutShort) stream.destroy();
    });
    // After this turn's reads a short body has come too, and the response can be passed on whole.
    afterReads(() => {
      const rest = body.whole() ?? { body, trailers: undefined };
      this.pending.onResponse({ status, statusMessage: undefined, headers: fromHttp2(raw), ...rest });
    });
  }

  private onClosed(stream: ClientHttp2Stream): void {
    const { pending, download } = this;
    clearTimeout(this.continueTimer);
    this.stream = undefined;
    const isRefused = !download && stream.rstCode === constants.NGHTTP2_REFUSED_STREAM;
    if (isRefused && this.sent && this.refusals < MAX_REFUSALS) {
      this.refusals++;
      pending.isSent = false;
      return this.client.dispatch(this);
    }
    const reason = `the app's stream was reset (code ${stream.rstCode})`;
    if (download) download.fail(reason);
    else pending.fail(reason, isRefused ? new NotDelivered('the app refused the stream') : undefined);
    this.upload?.cancel();
  }
}
