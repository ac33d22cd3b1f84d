import { Problem } from '../errors.js';
import { GRPC_STATUS } from '../http/grpc.js';
import type { RawHeaders } from '../http/headers.js';

export const REPLAY_LIMITS = { entries: 10_000, bytes: 16 * 1024 * 1024, ageMs: 10 * 60_000 };

/** These say "not from you", "not in this format", "not now" or "unknown" rather than give a result. */
const NO_RESULT = [401, 403, 407, 415, 429, 502, 503, 504];
const NO_GRPC_RESULT: number[] = [
  GRPC_STATUS.unauthenticated,
  GRPC_STATUS.permissionDenied,
  GRPC_STATUS.resourceExhausted,
  GRPC_STATUS.unavailable,
];
/** Apps name their credentials as they like, so any header that sounds like one counts. */
const CREDENTIAL =
  /auth|cookie|token|key|secret|pass|session|credential|user(?!-agent)|email|jwt|oidc|assertion|cert|identity|principal|tenant|account|client-?id/;

/** Unless it is a result, a repeat must reach the app again. */
export function isResult(status: number, grpcStatus?: string): boolean {
  return !NO_RESULT.includes(status) && !NO_GRPC_RESULT.includes(Number(grpcStatus));
}

/** The headers that say who is calling, in an order that does not depend on the client. */
export function credentialsIn(headers: RawHeaders): string {
  const found: string[] = [];
  for (let index = 0; index < headers.length; index += 2) {
    const name = headers[index]?.toLowerCase() ?? '';
    if (CREDENTIAL.test(name)) found.push(`${name}:${headers[index + 1]}`);
  }
  return found.sort().join('\n');
}

interface Entry<T> {
  fingerprint: string;
  value: T;
  shard: number | undefined;
}

interface Finished<T> extends Entry<T> {
  bytes: number;
  atMs: number;
  group: Group | undefined;
}

/** The finished calls of one key, oldest first. */
interface Group {
  name: string;
  ids: Set<string>;
  bytes: number;
}

/**
 * The first result of each idempotent call. Running calls are never evicted. Finished ones go oldest first,
 * but a group that holds over half of the room loses its own.
 */
export class Replays<T> {
  private readonly running = new Map<string, Entry<T>>();
  private readonly finished = new Map<string, Finished<T>>();
  private readonly groups = new Map<string, Group>();
  /** By shard: how many calls, running or finished. */
  private readonly counts = new Map<number, number>();
  private bytes = 0;

  constructor(
    private readonly limits = REPLAY_LIMITS,
    private readonly maxRunning = limits.entries,
  ) {}

  find(id: string, fingerprint: string, nowMs: number): T | undefined {
    this.evict(nowMs);
    // One that moved in may be older than those before it.
    if (nowMs >= (this.finished.get(id)?.atMs ?? Infinity) + this.limits.ageMs) this.drop(id);
    const entry = this.running.get(id) ?? this.finished.get(id);
    if (entry && entry.fingerprint !== fingerprint) {
      throw new Problem(
        'idempotency_mismatch',
        'this Idempotency-Key came before with another method, path, body or credentials',
      );
    }
    return entry?.value;
  }

  /** With a `shard`, the record can move along with it. */
  begin(id: string, fingerprint: string, value: T, shard?: number): void {
    if (this.running.size >= this.maxRunning)
      throw new Problem('overloaded', `${this.maxRunning} idempotent calls are running`);
    this.abandon(id);
    this.drop(id);
    this.running.set(id, { fingerprint, value, shard });
    this.count(shard, 1);
  }

  knows(id: string): boolean {
    return this.running.has(id) || this.finished.has(id);
  }

  has(shard: number): boolean {
    return this.counts.has(shard);
  }

  /** The shard's finished calls, in the order in which they were recorded. */
  entriesOf(
    shard: number,
    nowMs: number,
  ): { id: string; fingerprint: string; value: T; ageMs: number; group?: string }[] {
    if (!this.has(shard)) return [];
    const entries = [];
    for (const [id, { fingerprint, value, atMs, group, shard: of }] of this.finished)
      if (of === shard && nowMs < atMs + this.limits.ageMs)
        entries.push({ id, fingerprint, value, ageMs: nowMs - atMs, group: group?.name });
    return entries;
  }

  finish(id: string, bytes: number, nowMs: number, groupName?: string): void {
    const entry = this.running.get(id);
    if (!entry) return;
    this.running.delete(id);
    const group = groupName === undefined ? undefined : this.join(groupName, id, bytes);
    this.finished.set(id, { ...entry, bytes, atMs: nowMs, group });
    this.bytes += bytes;
    if (group) this.evictWithin(group);
    this.evict(nowMs);
  }

  abandon(id: string): void {
    this.count(this.running.get(id)?.shard, -1);
    this.running.delete(id);
  }

  private count(shard: number | undefined, change: number): void {
    if (shard === undefined) return;
    const count = (this.counts.get(shard) ?? 0) + change;
    if (count > 0) this.counts.set(shard, count);
    else this.counts.delete(shard);
  }

  private get isOverfull(): boolean {
    return this.finished.size > this.limits.entries || this.bytes > this.limits.bytes;
  }

  private join(name: string, id: string, bytes: number): Group {
    const group = this.groups.get(name) ?? { name, ids: new Set(), bytes: 0 };
    this.groups.set(name, group);
    group.ids.add(id);
    group.bytes += bytes;
    return group;
  }

  private evictWithin(group: Group): void {
    const { entries, bytes } = this.limits;
    for (const id of group.ids) {
      if (!this.isOverfull || (group.ids.size <= entries / 2 && group.bytes <= bytes / 2)) return;
      this.drop(id);
    }
  }

  private evict(nowMs: number): void {
    for (const [id, oldest] of this.finished) {
      if (!this.isOverfull && nowMs < oldest.atMs + this.limits.ageMs) return;
      this.drop(id);
    }
  }

  private drop(id: string): void {
    const { bytes = 0, group, shard } = this.finished.get(id) ?? {};
    this.count(shard, -1);
    this.finished.delete(id);
    this.bytes -= bytes;
    if (!group) return;
    group.bytes -= bytes;
    if (group.ids.delete(id) && group.ids.size === 0) this.groups.delete(group.name);
  }
}
