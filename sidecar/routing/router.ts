import { Problem } from '../../core/errors.js';
import { podUidOf } from '../../core/member/record.js';
import { holdersOf, type AssignedMember, type Assignments } from '../../core/resource/assignments.js';
import type { Budget } from '../../core/routing/budget.js';
import { hasKey, isOutermost, linksOfShards } from '../../core/routing/chain.js';
import { HEADER } from '../../core/http/headers.js';
import { RoutedKey } from '../../core/routing/routed-key.js';
import { Spreader } from '../../core/routing/spread.js';
import { parseHandle } from '../../core/sessions/handle.js';
import { backoffMs } from '../../core/time/durations.js';
import { backOff } from '../../runtime/retry.js';
import { monotonicMs } from '../../runtime/clock.js';
import type { AssignmentCache } from '../assignments/assignment-cache.js';
import { NotDelivered, type HttpResponse } from '../transport/messages.js';
import { OWN_APP, type Call } from './call.js';
import type { Delivery } from './delivery.js';
import type { KeyedMutex } from '../../runtime/keyed-mutex.js';
import type { PeerClient } from './peer-client.js';
import { takeTurn } from './slow-calls.js';
import { whenOver } from '../transport/responses.js';

export const MAX_RETRY_DELAY_MS = 1000;
/** A releasing shard may admit a nested call at any moment, with no change to the assignments. */
const MAX_NESTED_RETRY_DELAY_MS = 100;
/** A request with no key waits for no handoff, only for a member that answers. */
const MAX_KEYLESS_WAIT_MS = 5000;
const MAX_KEYLESS_RETRY_DELAY_MS = 200;
const NOBODY = new Set<string>();

export interface RouterOptions {
  podUid: string;
  ownSet: AssignmentCache;
  delivery: Delivery;
  peers: PeerClient;
  /** The calls that wait for an owner. */
  buffer: Budget;
  sendMutex: KeyedMutex;
  onRetry: () => void;
}

/** Gets a call to its key's owner, through any handoff. It sends a call again only if no app has acted on it. */
export class Router {
  private readonly spreader = new Spreader(Math.random);
  private nextStandIn = 0;

  constructor(private readonly options: RouterOptions) {}

  route(set: AssignmentCache, keyText: string, call: Call): Promise<HttpResponse> {
    const { current } = set;
    const key = new RoutedKey(keyText);
    // Before `admit`, so that a call which finds no room is reported with its shard too.
    call.key = key.text;
    call.shard = current && key.shardIn(current);
    const owner = current?.owners[call.shard ?? -1];
    call.owner = owner?.pod;
    call.admit(this.destinationOf(set, owner), key.text);
    // Order must also hold for calls that arrive before the spec does.
    const ordered = current?.spec.routing.ordered ?? true;
    // A call made on behalf of one for the same key must not queue behind it. The owner reports a real cycle.
    const isSerialized = ordered && call.isOrderable && !hasKey(call.chain, key.text);
    return isSerialized ? this.sendInOrder(set, key, call) : this.sendUntilTaken(set, key, call);
  }

  /** One try, since no other member could take the call. */
  async toMember(set: AssignmentCache, pod: string, call: Call): Promise<HttpResponse> {
    if (
      call.guarded ||
      call.request.isUpgrade ||
      call.handle !== undefined ||
      call.idempotencyKey !== undefined
    )
      throw new Problem(
        'bad_request',
        'a call to a member takes no guard, upgrade, session or Idempotency-Key',
      );
    const find = (): AssignedMember | undefined =>
      set.require().members.findLast((each) => each.pod === pod && each.grants.size > 0);
    call.admit(this.destinationOf(set, find()));
    await call.holdBody(true);
    const member = find();
    if (!member) throw new NotDelivered('no pod of that name has a shard');
    call.owner = pod;
    if (this.isSelf(set, member)) return this.options.delivery.toMember(call);
    // A sidecar that does not know the header refuses the call for its missing key.
    return this.options.peers.toMember(set, member, 'route', call, [HEADER.member, 'true']);
  }

  /** This pod's app answers. While it cannot, as when the Service still sends to a stopping pod, another member's does. */
  async withoutKey(set: AssignmentCache, call: Call): Promise<HttpResponse> {
    call.admit(OWN_APP);
    await call.holdBody();
    const { delivery, peers, buffer } = this.options;
    const untilMs = Math.min(call.waitUntilMs, monotonicMs() + MAX_KEYLESS_WAIT_MS);
    const unlessRefused = (sending: Promise<HttpResponse>): Promise<HttpResponse | undefined> =>
      sending.catch((error: unknown) => {
        if (!(error instanceof NotDelivered) || call.upload || call.hangUp.aborted) throw error;
        return undefined;
      });
    for (let tries = 1; ; tries++) {
      const local = await unlessRefused(delivery.withoutKey(call));
      if (local) return local;
      const others =
        set.current?.members.filter((member) => !member.state && !this.isSelf(set, member)) ?? [];
      const standIn = others[this.nextStandIn++ % others.length];
      if (!standIn || monotonicMs() >= untilMs) return delivery.withoutKey(call, true);
      call.owner = standIn.pod;
      const response = await unlessRefused(peers.toMember(set, standIn, 'keyless', call, []));
      if (response) return response;
      const leaveBuffer = buffer.take(call, call.bytes);
      call.retries++;
      await call.during(
        'owner',
        backOff(tries, MAX_KEYLESS_RETRY_DELAY_MS, call.hungUp),
        'no app has taken it',
      );
      leaveBuffer();
    }
  }

  isSelf(set: AssignmentCache, { id }: AssignedMember): boolean {
    return set === this.options.ownSet && podUidOf(id) === this.options.podUid;
  }

  /** Whose share of the budgets a call takes. That does not change if its shard then moves. */
  destinationOf(set: AssignmentCache, owner: AssignedMember | undefined): string {
    if (!owner) return set.name;
    return this.isSelf(set, owner) ? OWN_APP : owner.id;
  }

  private async sendInOrder(set: AssignmentCache, key: RoutedKey, call: Call): Promise<HttpResponse> {
    // With one call under way for each key, a retry cannot be overtaken. A handoff waits for sessions, nested calls
    // and shard handlers, so each has its own queue: behind a call that waits for the handoff, they would deadlock.
    const queue = call.handle ?? (isOutermost(call.chain) ? call.chain.join() : 'nested');
    const name = `${set.name} ${queue} ${key.text}`;
    const unlock = await call.during('turn', takeTurn(this.options.sendMutex, name, call, call));
    try {
      const response = await this.sendUntilTaken(set, key, call, () => this.inheritChains(call, name));
      whenOver(response, unlock);
      return response;
    } catch (error) {
      unlock();
      throw error;
    }
  }

  /** A handoff that waits for a nested call must admit the one at the head of its queue, whoever made that. */
  private inheritChains({ nested, chain }: Call, queue: string): void {
    const { ownSet, sendMutex } = this.options;
    const isMoving = (shard: number): boolean => ownSet.current?.owners[shard]?.releasing.has(shard) === true;
    if (nested) nested.chain = [...chain, ...linksOfShards(sendMutex.linksBehind(queue), isMoving)];
  }

  private async sendUntilTaken(
    set: AssignmentCache,
    key: RoutedKey,
    call: Call,
    beforeRetry?: () => void,
  ): Promise<HttpResponse> {
    const reading = call.holdBody();
    if (reading) await reading;
    let failed: ReadonlySet<string> = NOBODY;
    for (let refusals = 0; ;) {
      const tried = set.current;
      const shard = tried ? key.shardIn(tried) : -1;
      if (tried) call.shard = shard;
      let whyNot = tried ? 'the shard has no owner' : set.whyUnknown;
      let retryAtMs = Infinity;
      const member =
        tried &&
        (call.handle === undefined
          ? this.holderFor(tried, shard, call, failed)
          : await hostOf(set, tried, call.handle));
      try {
        if (member) {
          const send = (): Promise<HttpResponse> => this.sendOnce(set, member, shard, key, call);
          return await (tried.spec.shareable ? this.counted(member, send) : send());
        }
      } catch (error) {
        if (!(error instanceof NotDelivered) || !member) throw error;
        if (call.upload) throw new Problem('unavailable', error.message);
        whyNot = error.message;
        const isFirstFailure = !failed.has(member.id);
        failed = new Set([...failed, member.id]);
        const hasAlternative = isFirstFailure && call.handle === undefined && tried.sharers.has(shard);
        // A lapsed owner or a restarting app comes back with no change to the assignments.
        const maxDelayMs =
          call.nested && member.releasing.has(shard) ? MAX_NESTED_RETRY_DELAY_MS : MAX_RETRY_DELAY_MS;
        retryAtMs = monotonicMs() + (hasAlternative ? 0 : backoffMs(++refusals, maxDelayMs, Math.random()));
        call.retries++;
        this.options.onRetry();
      }
      if (call.nested?.kind === 'probe') throw new Problem('no_owner', whyNot);
      if (set.current === tried) {
        const leaveBuffer = this.options.buffer.take(call, call.bytes);
        const sleeping = set.changed.sleepUntil(Math.min(retryAtMs, call.waitUntilMs), call.hungUp);
        await call.during(tried?.transfers.has(shard) ? 'transfer' : 'owner', sleeping, whyNot);
        leaveBuffer();
      }
      if (call.hangUp.aborted || monotonicMs() >= call.waitUntilMs) throw new Problem('no_owner', whyNot);
      beforeRetry?.();
    }
  }

  /** Returns nothing while the shard has no owner. */
  private holderFor(
    assignments: Assignments,
    shard: number,
    { idempotencyKey }: Call,
    failed: ReadonlySet<string>,
  ): AssignedMember | undefined {
    const { strategy } = assignments.spec.placement;
    const holders = holdersOf(assignments, shard);
    const serving = this.spreader.choose(holders, strategy, { shard, idempotencyKey, failed });
    // Only a releasing owner itself knows whether it still takes the call.
    return serving ?? holders.find(({ id }) => !failed.has(id)) ?? holders[0];
  }

  /** One try, for a call that has been admitted. */
  sendOnce(
    set: AssignmentCache,
    member: AssignedMember,
    shard: number,
    key: RoutedKey,
    call: Call,
  ): Promise<HttpResponse> {
    const { delivery, peers } = this.options;
    call.shard = shard;
    call.owner = member.pod;
    call.epoch = member.grants.get(shard);
    if (this.isSelf(set, member)) return delivery.routed(key, call);
    const headers = [HEADER.key, encodeURIComponent(key.text), HEADER.epoch, `${call.epoch ?? 0}`];
    if (call.handle !== undefined) headers.push(HEADER.session, call.handle);
    if (call.sessionStep) headers.push(HEADER.sessionStep, call.sessionStep);
    return peers.toMember(set, member, call.isFromIngress ? 'ingress' : 'route', call, headers);
  }

  /** The holders of a shared shard are chosen by how many calls each has in flight. */
  private async counted(member: AssignedMember, send: () => Promise<HttpResponse>): Promise<HttpResponse> {
    const end = this.spreader.begin(member);
    try {
      const response = await send();
      whenOver(response, end);
      return response;
    } catch (error) {
      end();
      throw error;
    }
  }
}

/** The member whose process has the session. A member that has left the status has stopped for good. */
async function hostOf(set: AssignmentCache, cached: Assignments, text: string): Promise<AssignedMember> {
  const handle = parseHandle(text);
  if (!handle) throw new Problem('session_lost', 'Shardset-Session is not a handle that a sidecar gave');
  const hostIn = ({ members }: Assignments): AssignedMember | undefined =>
    members.find(({ id }) => id === handle.memberId);
  // The handle may have come from a sidecar whose watch is ahead of ours.
  const host =
    hostIn(cached) ?? (handle.epoch > cached.lastEpoch ? hostIn(await set.readFresh()) : undefined);
  if (!host) throw new Problem('session_lost', "the session's process is gone");
  return host;
}
