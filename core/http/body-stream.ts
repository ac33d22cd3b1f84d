import { ByteCollector } from '../data/bytes.js';
import type { RawHeaders } from './headers.js';
import type { Boundaries } from './boundaries.js';

export const NO_BYTES = Buffer.alloc(0);
/** What a writer may add before a reader has come, so that a short body never pauses its socket. */
const READ_AHEAD_BYTES = 16 * 1024;

const CANCELLED = 'the body was cancelled';

export interface WholeBody {
  body: Buffer;
  trailers: RawHeaders | undefined;
}

/** The writer's controls. */
export interface BodySource {
  resume(): void;
  /** The reader wants no more. */
  cancel(): void;
}

export interface BodySink {
  /** Returns false to get no more until the stream's `resume`. */
  write(chunk: Buffer): boolean;
  end(trailers: RawHeaders | undefined): void;
  fail(reason: string): void;
}

export const NO_SOURCE: BodySource = { resume: () => undefined, cancel: () => undefined };

/**
 * A body that is still arriving, from one writer to one reader. Unlike Node's streams it carries trailers,
 * delivers what came before a failure, and is small enough to keep two for each idle WebSocket.
 */
export class BodyStream {
  receivedBytes = 0;
  /** The writer has ended or failed, or the reader has cancelled. Bytes may still be queued. */
  isClosed = false;
  /** A reader is waiting for more. */
  isFlowing = false;
  /** The reader has asked for a pause at some time, so it may be what holds the writer up. */
  hasPaused = false;
  /** Set when the writer ends it. */
  trailers: RawHeaders | undefined;
  private sink: BodySink | undefined;
  private queue: ByteCollector | undefined;
  private lastWriteBytes = 0;
  private failure: string | undefined;
  private closeListeners: (() => void)[] | undefined;
  private boundaries: Boundaries | undefined;
  private endsAtBoundary = false;
  private wasReadToEnd = false;

  constructor(private source: BodySource) {}

  static of(bytes: Buffer, trailers?: RawHeaders): BodyStream {
    const stream = new BodyStream(NO_SOURCE);
    stream.push(bytes);
    stream.end(trailers);
    return stream;
  }

  get queuedBytes(): number {
    return this.queue?.length ?? 0;
  }

  /** What the reader has been given. */
  get passedBytes(): number {
    return this.receivedBytes - this.queuedBytes;
  }

  /** The writer has ended it, and nobody has broken it off. */
  get isComplete(): boolean {
    return this.isClosed && this.failure === undefined;
  }

  /** It has failed, and not because its reader left. */
  get isBrokenOff(): boolean {
    return this.failure !== undefined && this.failure !== CANCELLED;
  }

  /** The queue, and the chunk that the reader has yet to pass on. */
  get stalledBytes(): number {
    return this.queuedBytes + (this.isFlowing ? 0 : this.lastWriteBytes);
  }

  /** The stream keeps the chunk. Returns false if the writer should pause until its `resume`. */
  push(chunk: Buffer): boolean {
    if (this.isClosed) return true;
    const length = this.boundaries?.scan(chunk, this.endsAtBoundary) ?? chunk.length;
    this.add(length < chunk.length ? chunk.subarray(0, length) : chunk);
    if (this.endsAtBoundary) this.endAtBoundary();
    return this.isFlowing || this.isClosed || (!this.sink && this.queuedBytes < READ_AHEAD_BYTES);
  }

  end(trailers?: RawHeaders): void {
    if (this.isClosed) return;
    this.trailers = trailers;
    this.close();
    this.flush();
  }

  fail(reason: string): void {
    if (this.isClosed) return;
    this.failure = reason;
    this.end();
  }

  pipeTo(sink: BodySink): void {
    this.sink = sink;
    this.resume();
  }

  resume(): void {
    if (this.isFlowing || !this.sink) return;
    this.isFlowing = true;
    this.flush();
    if (this.isFlowing) this.source.resume();
  }

  /** The reader leaves, and hears no more. */
  cancel(): void {
    const { source } = this;
    this.sink = undefined;
    this.queue = undefined;
    if (!this.wasReadToEnd) this.failure ??= CANCELLED;
    this.isFlowing = false;
    this.lastWriteBytes = 0;
    if (!this.isClosed) this.close();
    source.cancel();
  }

  /** For someone who is neither writer nor reader: stops the one, and fails the other. */
  abort(reason: string): void {
    const { source } = this;
    this.fail(reason);
    source.cancel();
  }

  /** The whole body, if it has ended before anyone read it. */
  whole(): WholeBody | undefined {
    if (!this.isClosed || this.sink || this.failure !== undefined) return undefined;
    return { body: this.queue?.bytes ?? NO_BYTES, trailers: this.trailers };
  }

  /** Never calls back at once, since a stream may close in the middle of its owner's change of state. */
  onClose(listener: () => void): void {
    if (this.isClosed) queueMicrotask(listener);
    else this.closeListeners = this.closeListeners ? this.closeListeners.concat(listener) : [listener];
  }

  /** Tracks where the stream's messages end. Call it before `pipeTo`, so that no byte is missed. */
  follow(boundaries: Boundaries): void {
    this.boundaries = boundaries;
    boundaries.scan(this.queue?.bytes ?? NO_BYTES, false);
  }

  /** Ends a followed stream as its protocol would, now or after the message that is passing. */
  endAtBoundary(): void {
    const { boundaries, source } = this;
    this.endsAtBoundary = true;
    if (this.isClosed || !boundaries?.isBetween) return;
    this.add(boundaries.closingBytes);
    this.end();
    source.cancel();
  }

  private add(chunk: Buffer): void {
    if (chunk.length === 0) return;
    this.receivedBytes += chunk.length;
    if (this.isFlowing) return this.write(chunk);
    this.queue ??= new ByteCollector(Infinity);
    this.queue.add(chunk);
  }

  private write(chunk: Buffer): void {
    this.lastWriteBytes = chunk.length;
    if (this.sink?.write(chunk) === true) return;
    this.isFlowing = false;
    this.hasPaused = true;
  }

  private flush(): void {
    const { queue } = this;
    if (queue && this.isFlowing) {
      this.queue = undefined;
      this.write(queue.bytes);
    }
    const { sink, failure } = this;
    if (!sink || !this.isClosed || (this.queue && failure === undefined)) return;
    // A failure does not wait for a slow reader.
    if (this.queue) sink.write(this.queue.bytes);
    this.sink = undefined;
    this.queue = undefined;
    this.wasReadToEnd = true;
    if (failure === undefined) sink.end(this.trailers);
    else sink.fail(failure);
  }

  private close(): void {
    this.isClosed = true;
    this.source = NO_SOURCE;
    for (const listener of this.closeListeners ?? []) queueMicrotask(listener);
    this.closeListeners = undefined;
  }
}

/** Resolves to nothing, and cancels the stream, once it passes `maxBytes` or `hasRoom` says no. */
export function readWhole(
  stream: BodyStream,
  maxBytes: number,
  hasRoom?: (bytes: number) => boolean,
): Promise<WholeBody | undefined> {
  return new Promise((resolve, reject) => {
    const collected = new ByteCollector(maxBytes);
    stream.pipeTo({
      write(chunk) {
        if (hasRoom?.(chunk.length) !== false && collected.add(chunk)) return true;
        stream.cancel();
        resolve(undefined);
        return false;
      },
      end: (trailers) => resolve({ body: collected.bytes, trailers }),
      fail: (reason) => reject(new Error(reason)),
    });
  });
}
