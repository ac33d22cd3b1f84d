import { Problem } from '../../core/errors.js';
import { podUidOf } from '../../core/member/record.js';
import { shardOfKey, type AssignedMember } from '../../core/resource/assignments.js';
import type { Budget } from '../../core/routing/budget.js';
import { HEADER } from '../../core/routing/headers.js';
import { backoffMs } from '../../core/time.js';
import { monotonicMs } from '../../runtime/clock.js';
import type { AssignmentCache } from '../assignment-cache.js';
import type { PeerClient } from '../peers/peer-client.js';
import { whenOver, type Answer } from './answer.js';
import { NotDelivered, type Call } from './call.js';
import type { Delivery } from './delivery.js';
import type { Turns } from './turns.js';

const MAX_RETRY_DELAY_MS = 1000;

export interface RouterOptions {
  podUid: string;
  ownSet: AssignmentCache;
  delivery: Delivery;
  peers: PeerClient;
  /** The calls that wait for an owner. */
  buffer: Budget;
  sendTurns: Turns;
  onRetry: () => void;
}

/** The first hop: gets a call to its key's owner, through any handoff, and never sends it twice blindly. */
export class Router {
  constructor(private readonly options: RouterOptions) {}

  async route(set: AssignmentCache, key: string, call: Call): Promise<Answer> {
    // Order must also hold for calls that arrive before the spec does.
    const ordered = set.current?.spec.routing.ordered ?? true;
    if (!ordered) return this.sendUntilTaken(set, key, call);

    // With one call under way for each key, a retry cannot be overtaken.
    const endTurn = await this.options.sendTurns.take(`${set.name} ${key}`, call);
    try {
      const answer = await this.sendUntilTaken(set, key, call);
      whenOver(answer, endTurn);
      return answer;
    } catch (error) {
      endTurn();
      throw error;
    }
  }

  isSelf(set: AssignmentCache, { id }: AssignedMember): boolean {
    return set === this.options.ownSet && podUidOf(id) === this.options.podUid;
  }

  private async sendUntilTaken(set: AssignmentCache, key: string, call: Call): Promise<Answer> {
    await call.holdBody();
    for (let refusals = 0; ;) {
      const tried = set.current;
      let whyNot = tried ? 'the shard has no owner' : set.whyUnknown;
      let retryAtMs = Infinity;
      try {
        const sending = this.sendOnce(set, key, call);
        if (sending) return await sending;
      } catch (error) {
        if (!(error instanceof NotDelivered)) throw error;
        if (call.bodyIsSpent) throw new Problem('unavailable', error.message);
        whyNot = error.message;
        // A lapsed owner or a restarting app comes back with no change to the assignments.
        retryAtMs = monotonicMs() + backoffMs(++refusals, MAX_RETRY_DELAY_MS, Math.random());
        this.options.onRetry();
      }
      if (set.current === tried) {
        const leaveBuffer = this.options.buffer.take(call.bytes);
        await set.changed.sleepUntil(Math.min(retryAtMs, call.waitUntilMs), call.hungUp);
        leaveBuffer();
      }
      if (call.hungUp.aborted || monotonicMs() >= call.waitUntilMs) throw new Problem('no_owner', whyNot);
    }
  }

  /** Returns nothing while no member is taking calls for the key. */
  private sendOnce(set: AssignmentCache, key: string, call: Call): Promise<Answer> | undefined {
    const { delivery, peers } = this.options;
    const assignments = set.current;
    if (!assignments) return undefined;
    const shard = shardOfKey(assignments, key);
    const owner = assignments.owners[shard];
    if (!owner || owner.releasing.has(shard)) return undefined;
    if (this.isSelf(set, owner)) return delivery.routed(key, call);
    const headers = [HEADER.key, encodeURIComponent(key), HEADER.epoch, `${owner.grants.get(shard)}`];
    return peers.toMember(set, owner, 'route', call, headers);
  }
}
