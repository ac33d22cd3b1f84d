import { messageOf } from '../../core/errors.js';
import { ALARM_CALL_LIMITS, MAX_ALL_STAGED_BYTES } from '../../core/limits.js';
import type { ShardEvent } from '../../core/member/grant.js';
import { Allowance } from '../../core/routing/allowance.js';
import { Budget } from '../../core/routing/budget.js';
import { monotonicMs } from '../../runtime/clock.js';
import { KeyedMutex } from '../../runtime/keyed-mutex.js';
import type { Logger } from '../../runtime/log.js';
import { throttledWarning, type Warn } from '../../runtime/throttle.js';
import { AlarmScheduler } from '../../store/alarms/scheduler.js';
import type { AlarmIndex } from '../../store/interfaces.js';
import type { AssignmentCache } from '../assignments/assignment-cache.js';
import type { Membership } from '../member/membership.js';
import type { StateMetrics } from '../metrics/state-metrics.js';
import type { Call } from '../routing/call.js';
import type { Delivery } from '../routing/delivery.js';
import type { Responder } from '../routing/responder.js';
import type { CallTransaction, DeliveredCall, StateHooks } from '../routing/transactions.js';
import type { HttpResponse } from '../transport/messages.js';
import { AlarmSender } from './alarm-sender.js';
import { asStoreProblem, DatabaseLink, type StoreSource } from './database-link.js';
import { OpenCall, type CallParts } from './open-call.js';
import { StateRequests } from './state-requests.js';
import type { StoredShard } from './stored-shard.js';
import { StoredShards } from './stored-shards.js';

/** Each wait has a deadline, and nearly all who wait have their room among the calls under way already. */
const ROOM_TO_WAIT = { calls: 100_000, bytes: Infinity, shareFactor: 4, forIngress: 1 };

export interface StateServiceParts {
  set: AssignmentCache;
  membership: Membership;
  delivery: Delivery;
  responder: Responder;
  callTimeoutMs: number;
  log: Logger;
}

/** Keeps the values and alarms of the keys that this pod owns. It connects the parts in this folder. */
export class StateService implements StateHooks {
  /** By token. */
  private readonly calls = new Map<string, OpenCall>();
  private readonly database: DatabaseLink;
  private readonly shards: StoredShards;
  private readonly requests: StateRequests;
  private readonly scheduler: AlarmScheduler;
  private readonly sender: AlarmSender;
  private readonly callParts: CallParts;
  private readonly warn: Warn;

  constructor(
    private readonly parts: StateServiceParts,
    source: StoreSource,
    metrics: StateMetrics,
  ) {
    const { set, membership, callTimeoutMs, log } = parts;
    const { member } = membership;
    const warn = throttledWarning(log);
    const waiting = new Budget('waiting for the database', ROOM_TO_WAIT);
    const database = new DatabaseLink(source, log, () => this.onDatabaseChanged());
    const now = (): number => database.current?.alarmIndex.now() ?? Date.now();
    const onAlarmsChanged = (key: string, dueMs: number | undefined): void => this.scheduler.note(key, dueMs);
    const keys = new KeyedMutex(waiting, 'key');
    const shards = new StoredShards(set, { member, database, keys, metrics, onAlarmsChanged }, warn);
    const [staged, turns] = [new Allowance(MAX_ALL_STAGED_BYTES), new KeyedMutex(waiting, 'key')];
    const index: AlarmIndex = { now, due: (query) => database.require().alarmIndex.due(query) };

    this.warn = warn;
    this.database = database;
    this.shards = shards;
    this.callParts = { staged, turns, recalls: { areSlow: false }, callTimeoutMs, metrics, now };
    this.requests = new StateRequests({ set, member, shards, calls: this.calls, staged, metrics, now });
    this.sender = new AlarmSender({ ...parts, metrics, warn: throttledWarning(log), now });
    this.scheduler = new AlarmScheduler(index, {
      limits: ALARM_CALL_LIMITS,
      fire: (key) => {
        const shard = shards.keptFor(key);
        return shard && this.fire(shard, key);
      },
      held: () => shards.toScan(),
      isOwn: (key) => shards.keptFor(key) !== undefined,
      onError: (error) => warn({}, `cannot look for due alarms: ${messageOf(asStoreProblem(error))}`),
    });
  }

  get readings(): { isDatabaseUp: boolean; cachedBytes: number; stagedBytes: number } {
    return {
      isDatabaseUp: this.database.health === 'up',
      cachedBytes: this.shards.cache.bytes,
      stagedBytes: this.callParts.staged.takenBytes,
    };
  }

  /** Runs until the signal fires, and then serves nothing more. */
  async run(signal: AbortSignal): Promise<void> {
    const { shards, releasing } = this.parts.membership.member.list(monotonicMs());
    for (const { shard, epoch } of [...shards, ...releasing])
      this.onShardEvent({ type: 'acquired', shard, epoch });
    await Promise.all([this.database.run(signal), this.shards.run(signal)]);
  }

  /** It is called inside an event of the member, so nothing here may use that. */
  onShardEvent(event: ShardEvent): void {
    if (event.type === 'lost') this.shards.remove(event.shard);
    if (event.type !== 'acquired') return;
    this.shards.add(event);
    this.scheduler.scanSoon();
  }

  begin(delivered: DeliveredCall): CallTransaction | undefined {
    const shard = this.shards.get(delivered.shard);
    if (!shard) return undefined;
    // The app may be about to check the token in a transaction of its own, which waits for the claim.
    if (!shard.isClaimed && this.database.health === 'up') shard.claim().catch(() => undefined);
    const { token } = delivered;
    const call = new OpenCall(delivered, shard, this.callParts, () => void this.calls.delete(token));
    this.calls.set(token, call);
    return call;
  }

  callOf(token = ''): Call | undefined {
    return this.calls.get(token)?.call;
  }

  serve(call: Call): Promise<HttpResponse> {
    return this.requests.serve(call);
  }

  private async fire(shard: StoredShard, key: string): Promise<void> {
    try {
      this.scheduler.note(key, await this.sender.fire(shard, key));
    } catch (error) {
      if (shard.isHeld)
        this.warn({ shard: shard.shard }, `an alarm waits for the next scan: ${messageOf(error)}`);
      throw error;
    }
  }

  private onDatabaseChanged(): void {
    const { health } = this.database;
    this.parts.membership.change((member) => (member.database = health));
    this.shards.onStoreChanged();
    if (health === 'up') this.scheduler.scanSoon();
  }
}
