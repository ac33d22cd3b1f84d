import type { ObjectRef } from '../../core/names.js';
import { Budget } from '../../core/routing/budget.js';
import { roomUnderWay } from '../../core/routing/capacity.js';
import type { KubeClient } from '../../kube/client.js';
import { reviewPeer } from '../../kube/reviews.js';
import type { Logger } from '../../runtime/log.js';
import type { AppAddress } from '../app-probe.js';
import { Guard } from '../guard.js';
import type { MarkStore } from '../mark-store.js';
import type { Membership } from '../membership.js';
import type { SidecarMetrics } from '../metrics.js';
import type { PeerCredentials } from '../peers/credentials.js';
import type { MemberKey } from '../peers/member-key.js';
import { PeerAuth } from '../peers/peer-auth.js';
import { PeerClient } from '../peers/peer-client.js';
import { PeerProxy } from '../peers/peer-proxy.js';
import type { Sessions } from '../sessions/sessions.js';
import type { Sets } from '../sets.js';
import { AppProxy } from './app-proxy.js';
import { Delivery } from './delivery.js';
import { Responder } from './respond.js';
import { Router } from './router.js';
import type { ShardCalls } from './shard-calls.js';
import { Turns } from './turns.js';

export interface RoutingLimits {
  maxCalls: number;
  bufferCalls: number;
  bufferBytes: number;
  bufferSeconds: number;
  callTimeoutSeconds: number;
}

export interface RoutingParts {
  set: ObjectRef;
  podUid: string;
  app: AppAddress | undefined;
  limits: RoutingLimits;
  client: KubeClient;
  sets: Sets;
  membership: Membership;
  shardCalls: ShardCalls;
  sessions: Sessions;
  marks: MarkStore;
  credentials: PeerCredentials;
  key: MemberKey;
  metrics: SidecarMetrics;
  log: Logger;
  onAppUnreachable: () => void;
}

/** Puts the request path together: app → Router → PeerClient → PeerProxy → Delivery → app. */
export class Routing {
  readonly buffer: Budget;
  readonly queued: Budget;
  readonly guard: Guard;
  readonly peers: PeerClient;
  readonly auth: PeerAuth;
  readonly responder: Responder;
  readonly appProxy: AppProxy;
  readonly peerProxy: PeerProxy;
  private readonly delivery: Delivery;

  constructor(parts: RoutingParts) {
    const { set, podUid, client, sets, membership, marks, credentials, key, metrics, log } = parts;
    const room = { calls: parts.limits.bufferCalls, bytes: parts.limits.bufferBytes };
    const callTimeoutMs = parts.limits.callTimeoutSeconds * 1000;
    // Separate budgets, so that calls for a shard with no owner cannot crowd out those for healthy shards.
    const buffer = (this.buffer = new Budget('waiting for an owner', room));
    const queued = (this.queued = new Budget('waiting for their turn', room));
    const heldBodies = new Budget('with bodies held in memory', room);
    const underWay = new Budget('under way', roomUnderWay(parts.limits));
    const limits = { waitMs: parts.limits.bufferSeconds * 1000, heldBodies, underWay };

    const guard = (this.guard = new Guard(sets, marks, new Turns(queued, 'machine'), metrics));
    const keyTurns = new Turns(queued, 'key');
    const delivery = (this.delivery = new Delivery({
      ...parts,
      cache: sets.own,
      guard,
      keyTurns,
      callTimeoutMs,
    }));
    const peers = (this.peers = new PeerClient({
      credentials,
      key,
      silenceMs: limits.waitMs + callTimeoutMs + 5000,
      onUnreachable: (ofSet, { id }) => {
        // Our Lease is read only on behalf of our own set.
        if (ofSet === sets.own) membership.change((member, nowMs) => member.suspect(id, nowMs));
      },
    }));
    const sendTurns = new Turns(queued, 'key');
    const onRetry = (): void => metrics.retries.inc();
    const router = new Router({ podUid, ownSet: sets.own, delivery, peers, buffer, sendTurns, onRetry });
    const responder = (this.responder = new Responder(log));
    const auth = (this.auth = new PeerAuth(
      (token) => reviewPeer(client, token, set),
      () => sets.own.isCutOff,
    ));
    this.appProxy = new AppProxy({
      sets,
      router,
      delivery,
      peers,
      responder,
      limits,
      callTimeoutMs,
      metrics,
    });
    this.peerProxy = new PeerProxy({ podUid, ownSet: sets.own, auth, key, delivery, responder, limits });
  }

  close(): void {
    this.peers.close();
    this.delivery.close();
  }
}
