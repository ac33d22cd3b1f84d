import type { Spec } from '../resource/spec.js';

/** A short answer of unknown length may come in two reads, and is no stream. */
const LEAST_WAIT_MS = 250;
/** The part of a handoff's time that streams must leave. The app is asked to let go, or for its state, only after they end. */
const APP_SHARE = 0.1;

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

/** How long a handoff waits for a body of unknown length. */
export interface StreamWait {
  streamMs: number;
  latestMs: number;
}

export function streamWait(
  handoff: Spec['handoff'] | undefined,
  appNeedsTime: boolean,
  nowMs: number,
): StreamWait {
  const { timeoutSeconds = 0, streamSeconds = Infinity } = handoff ?? {};
  return {
    streamMs: Math.max(LEAST_WAIT_MS, streamSeconds * 1000),
    // If the app needs no time, the handoff's own timeout ends the streams.
    latestMs: appNeedsTime ? nowMs + timeoutSeconds * 1000 * (1 - APP_SHARE) : Infinity,
  };
}

/** Counted from the start of the handoff or of the stream, whichever is later. */
export function streamCutAtMs({ streamMs, latestMs }: StreamWait, sinceMs: number): number {
  return Math.min(sinceMs + streamMs, Math.max(latestMs, sinceMs + LEAST_WAIT_MS));
}
