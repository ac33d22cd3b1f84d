/** A short answer of unknown length may come in two reads, and is no stream. */
const LEAST_WAIT_MS = 250;

/** The SDK's `wait` on a durable shard, which every release sends as a POST. */
const SDK_WAIT = /^\/shards\/[^/?]+\?wait$/;

/** Whether an event stream in answer to this request is a subscription, and not a result that comes in parts. */
export function subscribes(method: string, path: string): boolean {
  return method === 'GET' || SDK_WAIT.test(path);
}

/** The same, by the request alone: an app may send a subscription's head only with its first event. */
export function asksToSubscribe(method: string, path: string, accept = ''): boolean {
  return method === 'GET' ? /^text\/event-stream\s*$/i.test(accept) : SDK_WAIT.test(path);
}

/** How far a shard's move has got, for the calls in flight in it. */
export interface MoveStage {
  /** Otherwise the shard is in service, and waits for a quiet moment. */
  isShut: boolean;
  /** When its work is cut. */
  workEndsAtMs: number;
  /** The same for streams. If the app needs no time after them, they may go on until the shard is lost. */
  streamsEndAtMs: number;
  /** `handoff.streamSeconds`. */
  streamSeconds: number | undefined;
}

/** When a handoff stops waiting for a body of unknown length. `sinceMs` is the start of the one or the other, whichever is later. */
export function streamCutAtMs(
  { streamSeconds = Infinity, streamsEndAtMs }: MoveStage,
  sinceMs: number,
): number {
  return Math.max(sinceMs + LEAST_WAIT_MS, Math.min(sinceMs + streamSeconds * 1000, streamsEndAtMs));
}
