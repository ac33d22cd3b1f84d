/**
 * An HTTP/2 server ends a connection whose client resets many streams. The lowest common limits are Jetty's 128 in a
 * second, and Netty's 200 in 30 s.
 */
export const MAX_RESETS = 100;
const RESETS_COUNT_FOR_MS = 30_000;
/** Each takes memory, and one long stream keeps it open. */
export const MAX_APP_CONNECTIONS = 128;

/** The streams of one connection to the app: those that are open, and those that were reset a short while ago. */
export class StreamCount {
  open = 0;
  /** The app's own limit. */
  maxOpen = 1;
  /** The oldest first. */
  private readonly resetsAtMs: number[] = [];

  get isFull(): boolean {
    return this.open >= this.maxOpen;
  }

  onClosed(wasReset: boolean, nowMs: number): void {
    this.open--;
    if (wasReset) this.resetsAtMs.push(nowMs);
  }

  /** The resets that the app would count, if every caller left now. */
  resetsAtWorst(nowMs: number): number {
    const { resetsAtMs } = this;
    while ((resetsAtMs[0] ?? Infinity) <= nowMs - RESETS_COUNT_FOR_MS) resetsAtMs.shift();
    return this.open + resetsAtMs.length;
  }

  isSpent(nowMs: number): boolean {
    return this.resetsAtWorst(nowMs) >= MAX_RESETS;
  }
}

/** The connection for a new stream, on which no other caller's resets can end it. Nothing if another must be opened. */
export function connectionForStream<T extends { streams: StreamCount }>(
  connections: readonly T[],
  nowMs: number,
): T | undefined {
  for (const connection of connections)
    if (!connection.streams.isFull && !connection.streams.isSpent(nowMs)) return connection;
  if (connections.length < MAX_APP_CONNECTIONS) return undefined;
  const notFull = connections.filter(({ streams }) => !streams.isFull);
  return notFull.sort((a, b) => a.streams.resetsAtWorst(nowMs) - b.streams.resetsAtWorst(nowMs))[0];
}
