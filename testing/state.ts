// The sidecar's own code for values, alarms and staged writes, over a store in memory.
import { Registry } from 'prom-client';
import type { Grant } from '../core/member/grant.js';
import { MAX_ALL_STAGED_BYTES, STATE_CACHE_BYTES } from '../core/limits.js';
import { Allowance } from '../core/routing/allowance.js';
import { Budget } from '../core/routing/budget.js';
import { StateCache } from '../core/state/cache.js';
import { KeyedMutex } from '../runtime/keyed-mutex.js';
import { Semaphore } from '../runtime/semaphore.js';
import { StateMetrics } from '../sidecar/metrics/state-metrics.js';
import type { CallKind } from '../sidecar/reports/call-record.js';
import { Call } from '../sidecar/routing/call.js';
import type { DeliveredCall } from '../sidecar/routing/transactions.js';
import { AlarmSender, type AlarmSenderOptions } from '../sidecar/state/alarm-sender.js';
import { OpenCall, type CallParts } from '../sidecar/state/open-call.js';
import { StateRequests } from '../sidecar/state/state-requests.js';
import { StoredShard, type ShardParts } from '../sidecar/state/stored-shard.js';
import { SlowCalls } from '../sidecar/routing/slow-calls.js';
import type { HttpResponse, IncomingRequest } from '../sidecar/transport/messages.js';
import type { TestGrants } from './grants.js';
import type { MemoryStore } from './memory-store.js';
import { PATIENCE_MS } from './patience.js';

export const TEST_SET = 'default/test';

/** The kit has no limit on the calls that are under way. */
const ample = (): Budget =>
  new Budget('in a test', { calls: Infinity, bytes: Infinity, shareFactor: 1, forIngress: 1 });

export function callFor(request: IncomingRequest, kind: CallKind, path: string): Call {
  const limits = {
    waitMs: PATIENCE_MS,
    heldBodies: ample(),
    underWay: ample(),
    subscriptions: ample(),
    slow: new SlowCalls(() => undefined),
  };
  return Object.assign(new Call(request, kind, path, false, limits), { whole: request.wholeBody() });
}

export interface TestStateParts {
  spec: { shards: number; hash: 'murmur2' };
  store: MemoryStore;
  grants: TestGrants;
  delivery: AlarmSenderOptions['delivery'];
}

export class TestState {
  private readonly shards = new Map<number, StoredShard>();
  /** By token. */
  private readonly calls = new Map<string, OpenCall>();
  private readonly shardParts: ShardParts;
  private readonly callParts: CallParts;
  private readonly requests: StateRequests;
  private readonly sender: AlarmSender;
  private readonly layout: string;

  constructor({ spec, store, grants, delivery }: TestStateParts) {
    const { shards, calls } = this;
    const { now } = store;
    const [metrics, staged, callTimeoutMs] = [
      new StateMetrics(new Registry()),
      new Allowance(MAX_ALL_STAGED_BYTES),
      PATIENCE_MS,
    ];
    const ignore = (): undefined => undefined;
    const member = {
      holds: (shard: number) => grants.has(shard),
      keeps: (shard: number) => grants.isOpen(shard),
      stamp: (shard: number) => grants.stamp(shard),
      hold: ignore,
    };
    this.layout = `${spec.hash}/${spec.shards}`;
    this.shardParts = {
      set: TEST_SET,
      member,
      database: { current: store, health: 'up', require: () => store, noteCommit: ignore },
      cache: new StateCache(STATE_CACHE_BYTES),
      claiming: new Semaphore(1),
      largeCommits: new Semaphore(1),
      keys: new KeyedMutex(ample(), 'key'),
      metrics,
      onAlarmsChanged: ignore,
      onClaimDropped: ignore,
    };
    const turns = new KeyedMutex(ample(), 'key');
    this.callParts = { staged, turns, recalls: { areSlow: false }, callTimeoutMs, metrics, now };
    const set = { name: TEST_SET, require: () => ({ spec }) };
    this.requests = new StateRequests({ set, member, shards, calls, staged, metrics, now });
    this.sender = new AlarmSender({
      delivery,
      responder: { open: callFor },
      callTimeoutMs,
      metrics,
      warn: ignore,
      now,
    });
  }

  add(grant: Grant): void {
    this.shards.get(grant.shard)?.onLost();
    this.shards.set(grant.shard, new StoredShard(grant, this.layout, this.shardParts));
  }

  begin(delivered: DeliveredCall): OpenCall {
    const { token, shard } = delivered;
    const call = new OpenCall(
      delivered,
      this.shard(shard),
      this.callParts,
      () => void this.calls.delete(token),
    );
    this.calls.set(token, call);
    return call;
  }

  serve(call: Call): Promise<HttpResponse> {
    return this.requests.serve(call);
  }

  /** Sends the key's first alarm that is due. */
  async fire(shard: number, key: string): Promise<void> {
    await this.sender.fire(this.shard(shard), key);
  }

  private shard(number: number): StoredShard {
    const shard = this.shards.get(number);
    if (!shard) throw new Error(`shard ${number} has not been granted`);
    return shard;
  }
}
