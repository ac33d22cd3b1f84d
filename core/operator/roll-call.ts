import type { Assignments } from '../resource/assignments.js';
import type { WitnessList } from '../resource/status.js';
import { listsFrom, quietQuorum } from '../resource/witnesses.js';
import type { Pass } from './pass.js';

interface Quiet {
  /** The witness has vouched for nobody since then. */
  sinceMs: number;
  /** A witness that has stopped stays quiet for good. Any other must answer a roll call to show that it still is. */
  hasStopped: boolean;
}

/**
 * Proves that witnesses did not keep a silent member acting. A watch can be any amount late, so a witness's renewal
 * does not show when it was written. The leader therefore puts a new roll call id in the status: a renewal that echoes
 * the id was written after the call.
 */
export class RollCall {
  /** The lists that some listed member may be using. */
  readonly listsInUse: WitnessList[];
  private readonly quiet = new Map<string, Quiet>();
  /** The members that obey a list's `rideThroughSeconds`. */
  private readonly limited: ReadonlySet<string>;

  constructor(
    private readonly set: Assignments,
    private readonly stopSigns: ReadonlyMap<string, string | undefined>,
    private readonly pass: Pass,
  ) {
    const oldest = set.members.reduce((min, { id }) => Math.min(min, this.versionOf(id)), Infinity);
    this.limited = new Set(set.members.filter((row) => row.limitsRideThrough).map(({ id }) => id));
    this.listsInUse = listsFrom(set.witnessLists, oldest);
    for (const { members } of set.witnessLists)
      for (const id of members) this.quiet.set(id, this.quietOf(id));
  }

  /** The id to write in the status. */
  get id(): string | undefined {
    return this.pass.memory.rollCall?.id ?? this.set.status?.rollCall;
  }

  isWitness(memberId: string): boolean {
    return this.listsInUse.some(({ members }) => members.includes(memberId));
  }

  /** Whether the member had no backing for a whole lease, which must not begin before `silentSinceMs`. */
  provesLapsed(memberId: string, silentSinceMs: number, leaseMs: number): boolean {
    const lists = listsFrom(this.set.witnessLists, this.versionOf(memberId)).filter(
      ({ members }) => members.length > 0,
    );
    // The last time at which that list's witnesses can have extended the member's lease.
    const limitOf = ({ rideThroughSeconds = Infinity }: WitnessList): number =>
      this.limited.has(memberId) ? silentSinceMs + rideThroughSeconds * 1000 : Infinity;
    const isProven = (): boolean =>
      this.wasCalledAfter(silentSinceMs + leaseMs) &&
      lists.every((list) => {
        if (this.wasCalledAfter(limitOf(list) + leaseMs)) return true;
        const { members } = list;
        const quiet = members.filter((id) => id !== memberId && this.wasQuiet(id, leaseMs));
        return quiet.length >= quietQuorum(members.length);
      });
    if (isProven()) return true;

    // Another call helps only if one more wait has ended since the last.
    const { memory, deadlines, leader, nowMs } = this.pass;
    const witnesses = lists.flatMap(({ members }) => members.filter((id) => id !== memberId));
    const endedWaitsMs = [
      silentSinceMs,
      ...lists.map(limitOf),
      ...witnesses.map((id) => this.quiet.get(id)?.sinceMs ?? Infinity),
    ]
      .map((sinceMs) => sinceMs + leaseMs)
      .filter((endMs) => deadlines.passedOrSchedule(endMs));
    const { count = 0, atMs = -Infinity } = memory.rollCall ?? {};
    // A renewal that commits late can give a leader its term back, with a new memory. Its count then starts again, and
    // only the time keeps an earlier call's answers from passing for this one's.
    const id = `${leader.term}.${count + 1}.${Math.floor(nowMs)}`;
    if (endedWaitsMs.some((endMs) => endMs > atMs)) memory.rollCall = { id, count: count + 1, atMs: nowMs };
    return false;
  }

  /** The silent witnesses of each list that has too few others to answer a call. */
  lostWitnesses(silentIds: ReadonlySet<string>): string[] {
    const lost = this.listsInUse.flatMap(({ members }) => {
      const silent = members.filter((id) => silentIds.has(id) && !this.quiet.get(id)?.hasStopped);
      return members.length - silent.length < quietQuorum(members.length) ? silent : [];
    });
    return [...new Set(lost)];
  }

  /**
   * A call counts only once it is committed. That write proves that the status has no witness list unknown to this
   * leader.
   */
  private wasCalledAfter(atMs: number): boolean {
    const { rollCall } = this.pass.memory;
    return rollCall !== undefined && rollCall.id === this.set.status?.rollCall && rollCall.atMs >= atMs;
  }

  private wasQuiet(witnessId: string, leaseMs: number): boolean {
    const quiet = this.quiet.get(witnessId);
    if (!quiet || !this.wasCalledAfter(quiet.sinceMs + leaseMs)) return false;
    return quiet.hasStopped || this.pass.memory.observedLeases.get(witnessId)?.lease.rollCall === this.id;
  }

  private quietOf(witnessId: string): Quiet {
    const { memory, nowMs } = this.pass;
    const observed = memory.observedLeases.get(witnessId);
    // A witness leaves the status only with a proof that it has stopped.
    const isListed = this.set.members.some(({ id }) => id === witnessId);
    if (isListed && !this.set.declaredStopped.has(witnessId) && !this.stopSigns.get(witnessId))
      return { sinceMs: observed?.quietSinceMs ?? Infinity, hasStopped: false };
    // If it renews after it was declared stopped, it was still running, and counts as quiet only from that renewal.
    const renewedAtMs = isListed ? (observed?.renewedAtMs ?? -Infinity) : -Infinity;
    // One that has left gave its final count of vouches, so its quiet began when it reached that count.
    const stoppedAtMs = observed?.lease.state === 'Left' ? observed.quietSinceMs : nowMs;
    const sinceMs = Math.max(memory.since(`stopped ${witnessId}`, stoppedAtMs), renewedAtMs);
    return { sinceMs, hasStopped: true };
  }

  private versionOf(memberId: string): number {
    return this.pass.memory.observedLeases.get(memberId)?.lease.witnessVersion ?? 0;
  }
}
