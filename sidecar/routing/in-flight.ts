import { Bag } from '../../core/data/bag.js';
import { Problem } from '../../core/errors.js';
import type { LossReason } from '../../core/member/grant.js';
import { hasCall, hasKey } from '../../core/routing/chain.js';
import type { MoveStage } from '../../core/routing/streams.js';
import { monotonicMs } from '../../runtime/clock.js';
import type { Membership } from '../member/membership.js';
import { NotDelivered } from '../transport/messages.js';
import type { Call } from './call.js';
import { InFlightCall } from './in-flight-call.js';

const withoutQuery = ({ path }: Call): string | undefined => path.split('?', 1)[0];

/** The SDK checks its own messages, since it knows when a handler has ended. Most calls never need `inFlight`. */
export function checkCycle(
  key: string,
  next: Call,
  inFlight: () => readonly { key: string | undefined; call: Call }[],
): void {
  const { nested, chain } = next;
  if (nested?.kind !== 'plain' || !hasKey(chain, key)) return;
  const hasCaller = inFlight().some(
    (other) =>
      other.key === key && withoutQuery(other.call) === withoutQuery(next) && hasCall(chain, other.call.id),
  );
  if (hasCaller)
    throw new Problem('call_cycle', 'the call was made on behalf of one for the same key and path');
}

/** The calls in flight at this owner. A release waits for them, and ends their subscriptions. */
export class InFlightCalls {
  /** A shard's bag stays until the shard is lost. */
  private readonly byShard = new Map<number, Bag<InFlightCall>>();
  private readonly handoffs = new Map<number, MoveStage>();
  /** Those that are addressed to the member, and may be for any of its shards. */
  private readonly toMember = new Bag<InFlightCall>();

  /** `onCut` hears of each call that a handoff has stopped waiting for. */
  constructor(private readonly onCut: () => void) {}

  admit({ member }: Membership, shard: number, key: string, call: Call, isInSession: boolean): InFlightCall {
    checkCycle(key, call, () => this.byShard.get(shard)?.items ?? []);
    const admission = member.admit(shard, monotonicMs(), isInSession ? 'session' : call.nested, key);
    if (!admission) throw new NotDelivered('the shard is not held here');
    const calls = this.byShard.get(shard) ?? new Bag();
    this.byShard.set(shard, calls);
    const inFlight = new InFlightCall(call, key, admission, calls, this.onCut);
    const handoff = this.handoffs.get(shard);
    if (handoff) inFlight.onHandoff(handoff);
    return inFlight;
  }

  /** The pod cannot finish a drain, and its app exit, until `onResponded` is called. */
  admitToMember({ member }: Membership, call: Call): { inFlight: InFlightCall; onResponded: () => void } {
    const hold = member.holdAny(monotonicMs());
    if (!hold) throw new NotDelivered('this pod keeps no shard');
    const admission = { ...hold, stamp: undefined, end: () => undefined, endWork: () => undefined };
    const inFlight = new InFlightCall(call, undefined, admission, this.toMember, this.onCut);
    return { inFlight, onResponded: () => hold.end(monotonicMs()) };
  }

  /** Without a handoff, the shard's move has been called off. */
  onHandoff(shard: number, handoff: MoveStage | undefined): void {
    const before = this.handoffs.get(shard);
    if (before?.isShut || before?.isShut === handoff?.isShut) return;
    if (handoff) this.handoffs.set(shard, handoff);
    else this.handoffs.delete(shard);
    for (const each of this.byShard.get(shard)?.items ?? []) each.onHandoff(handoff);
  }

  /** An earlier grant may have been released while its lease had lapsed, and so with no `lost`. */
  onAcquired(shard: number): void {
    this.handoffs.delete(shard);
  }

  onLost(shard: number, reason: LossReason): void {
    const calls = this.byShard.get(shard)?.items ?? [];
    this.byShard.delete(shard);
    this.handoffs.delete(shard);
    // The other reasons end all the pod's grants at once.
    if (reason !== 'released' && reason !== 'timeout') calls.push(...this.toMember.items);
    for (const each of calls) {
      if (reason === 'timeout') this.onCut();
      each.cutOff('the owner lost the shard');
    }
  }
}
