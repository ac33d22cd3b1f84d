import type { PoolLimits } from './pool.js';

const MIB = 1024 * 1024;

/** A call under way takes some 17 KiB of heap, so these fill about a third of it. */
export const CALLS_PER_HEAP_MIB = 20;
export const MOST_DEFAULT_CALLS = 20_000;
/** A head is held in the heap several times over, so a larger one counts as that many calls. */
export const HEAD_BYTES_PER_CALL = 2048;
export const DEFAULT_BUFFER_BYTES = 16 * MIB;
/** What calls under way may hold when both kinds of waiting call have used up `--buffer-bytes`. */
export const SPARE_CALL_BYTES = 16 * MIB;
/** Idle connections count too, and every member may keep some. */
export const CONNECTIONS_PER_CALL = 2;
export const MAX_STALLED_BYTES = 32 * MIB;
/** Anyone on the network can open these. */
export const STRANGER_LIMITS: PoolLimits = { connections: 1024, bytes: 8 * MIB };
export const MAX_PIPELINED_REQUESTS = 32;

interface CallFlags {
  maxCalls: number;
  bufferBytes: number;
}

export interface PortLimits {
  /** The connections that have carried an accepted proxied call. */
  callers: PoolLimits;
  others: PoolLimits;
}

export function defaultMaxCalls(heapBytes: number): number {
  return Math.min(MOST_DEFAULT_CALLS, Math.floor(heapBytes / MIB) * CALLS_PER_HEAP_MIB);
}

/** Calls for a shard with no owner leave room for those of healthy shards. */
export function defaultBufferCalls(maxCalls: number): number {
  return Math.ceil(maxCalls / 2);
}

export function roomUnderWay(limits: CallFlags): {
  calls: number;
  bytes: number;
} {
  return { calls: limits.maxCalls, bytes: 2 * limits.bufferBytes + SPARE_CALL_BYTES };
}

export function portLimits(port: 'app' | 'peer', { maxCalls, bufferBytes }: CallFlags): PortLimits {
  const bytes = Math.max(MAX_STALLED_BYTES, 2 * bufferBytes);
  const callers = { connections: CONNECTIONS_PER_CALL * maxCalls, bytes };
  // However few calls are allowed, the app needs connections for its events and checks.
  const connections = Math.max(maxCalls, STRANGER_LIMITS.connections);
  return { callers, others: port === 'peer' ? STRANGER_LIMITS : { connections, bytes } };
}
