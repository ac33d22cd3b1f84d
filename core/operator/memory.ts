import { KnownLoads } from '../load/known-loads.js';
import type { MemberLease } from '../member/record.js';
import type { PendingMove } from '../placement/plan.js';
import type { Starts } from '../resource/transfers.js';
import { silentAfterMs } from '../time/durations.js';
import { StopEvidence } from './stop-evidence.js';

export interface ObservedLease {
  lease: MemberLease;
  /** When this leader saw the latest renewal, which is no earlier than the member sent it. */
  renewedAtMs: number;
  /** When this leader first saw the member's present count of vouches. */
  quietSinceMs: number;
  /** False until this leader has seen a renewal. The holder of a Lease that was only listed may be long dead. */
  seenRenewing: boolean;
  /** Whether this leader has ever seen its app up. */
  wasActive: boolean;
  /** Whether this leader has ever seen long work hold one of its moves up. */
  hasPostponed: boolean;
  /** False once the Lease was deleted or another member took it. */
  current: boolean;
}

/** What a pass has set in motion. It counts only once that pass's status is committed. */
export interface PlannedMoves {
  /** The moves begun in the present interval. */
  round: { startedAtMs: number; moves: number };
  /** By shard. */
  pendingMoves: ReadonlyMap<number, PendingMove>;
}

export type PodEnd = 'gone' | 'ended';

/**
 * What one leader has seen of one ShardSet, on its own clock. Losing it is safe: every wait starts afresh.
 */
export class SetMemory {
  /** By member id. */
  readonly observedLeases = new Map<string, ObservedLease>();
  /** By member id: when a fresh read showed that the member no longer holds its Lease. */
  readonly leaseLostAtMs = new Map<string, number>();
  /** By pod UID. Both are final. */
  readonly podEnds = new Map<string, PodEnd>();
  readonly evidence = new StopEvidence();
  plannedMoves: PlannedMoves = { round: { startedAtMs: -Infinity, moves: 0 }, pendingMoves: new Map() };
  readonly loads = new KnownLoads();
  /** While a ColdStart Event waits for more: the status's `starts` from before the first that it is to tell of. */
  startsAlreadyTold: Starts[] | undefined;
  /** Whether the set is new, or an Event has said why it is not Ready. It then gets one when it is. */
  isReadyAwaited = false;
  /** No pass is made before this. */
  pausedUntilMs = -Infinity;
  /** The latest roll call. No witness can have seen its id before `atMs`. */
  rollCall: { id: string; count: number; atMs: number } | undefined;
  /** By pod UID. */
  private readonly holders = new Map<string, ObservedLease>();
  private timers = new Map<string, number>();
  private timersInUse = new Map<string, number>();
  /** By member id and shard. */
  private releases = new Map<string, Map<number, number>>();
  private releasesInUse = new Map<string, Map<number, number>>();

  holderOf(podUid: string): ObservedLease | undefined {
    return this.holders.get(podUid);
  }

  /** Returns false for a plain renewal by a member that was on time, which can change no decision. */
  sawLease(lease: MemberLease, nowMs: number, asItHappened: boolean): boolean {
    const before = this.observedLeases.get(lease.id);
    const renewed = before ? before.lease.beat !== lease.beat : asItHappened;
    const observed: ObservedLease = {
      lease,
      renewedAtMs: before && !renewed ? before.renewedAtMs : nowMs,
      quietSinceMs: before?.lease.vouches === lease.vouches ? before.quietSinceMs : nowMs,
      seenRenewing: renewed || (before?.seenRenewing ?? false),
      wasActive: lease.state === 'Active' || (before?.wasActive ?? false),
      hasPostponed: lease.postponed !== undefined || (before?.hasPostponed ?? false),
      current: true,
    };
    const wasRenewing =
      before?.current &&
      before.seenRenewing &&
      nowMs < before.renewedAtMs + silentAfterMs(lease.leaseSeconds);
    this.sawNoLease(lease.podUid);
    this.holders.set(lease.podUid, observed);
    this.observedLeases.set(lease.id, observed);
    this.leaseLostAtMs.delete(lease.id);
    return !wasRenewing || meaningOf(before.lease) !== meaningOf(lease);
  }

  sawNoLease(podUid: string): void {
    const holder = this.holders.get(podUid);
    if (holder) holder.current = false;
    this.holders.delete(podUid);
  }

  /** The response to a fresh read of the Lease that `memberId` held. */
  readLease(memberId: string, podUid: string, lease: MemberLease | undefined, nowMs: number): void {
    if (lease) this.sawLease(lease, nowMs, false);
    else this.sawNoLease(podUid);
    if (lease?.id !== memberId && !this.leaseLostAtMs.has(memberId)) this.leaseLostAtMs.set(memberId, nowMs);
  }

  /**
   * Since when the condition called `name` has held. A rule calls this in every pass in which it holds, and one pass
   * without the call resets the time.
   */
  since(name: string, nowMs: number): number {
    const sinceMs = this.timers.get(name) ?? nowMs;
    this.timersInUse.set(name, sinceMs);
    return sinceMs;
  }

  /**
   * Like `since`, for each shard that a member is releasing. Building a name for each would take a tenth of a large
   * set's pass.
   */
  releasingSince(memberId: string, nowMs: number): (shard: number) => number {
    const before = this.releases.get(memberId);
    const inUse = this.releasesInUse.get(memberId) ?? new Map<number, number>();
    this.releasesInUse.set(memberId, inUse);
    return (shard) => {
      const sinceMs = before?.get(shard) ?? nowMs;
      inUse.set(shard, sinceMs);
      return sinceMs;
    };
  }

  /** Like `since`, but says whether the condition began in this pass. */
  isNew(name: string, nowMs: number): boolean {
    this.since(name, nowMs);
    return !this.timers.has(name);
  }

  /** Ends a pass, and forgets all that it did not use. */
  endPass(memberIds: ReadonlySet<string>, podUids: ReadonlySet<string>): void {
    this.timers = this.timersInUse;
    this.timersInUse = new Map();
    this.releases = this.releasesInUse;
    this.releasesInUse = new Map();
    for (const [id, { current }] of this.observedLeases)
      if (!current && !memberIds.has(id)) this.observedLeases.delete(id);
    for (const id of this.leaseLostAtMs.keys()) if (!memberIds.has(id)) this.leaseLostAtMs.delete(id);
    for (const uid of this.podEnds.keys()) {
      if (!podUids.has(uid) && !this.holders.has(uid)) this.podEnds.delete(uid);
    }
  }
}

function meaningOf(lease: MemberLease): string {
  return JSON.stringify({
    ...lease,
    beat: 0,
    highestEpoch: 0,
    releasedShards: 0,
    busy: 0,
    saturatedShards: 0,
    load: 0,
    waits: undefined,
    object: 0,
  });
}
