import type { DurableShard } from 'shardset/client';
import { SqsError, type Result } from '../errors.js';
import type { Draft, Message, Queue, Settings } from '../model.js';
import { ExpiringRows, type Dated } from './expiring.js';
import { FairOrder, FifoOrder } from './delivery-order.js';
import { Messages, type CacheBudget } from './messages.js';
import { Schedules, type Schedule } from './schedules.js';
import { Watchers } from './watchers.js';
import { ascending, forEachYielding } from './yielding.js';

const DEDUPLICATION_MS = 300_000;
/** A deleted queue's partition stays this long, so that a late copy of the queue cannot bring it back. */
const TOMBSTONE_MS = 3_600_000;
const MAX_OUTCOMES = 200_000;
const MAX_WEIGHTS = 1000;
/** So that a mass expiry or a purge is many small commits. */
const ROWS_PER_SWEEP = 1000;
const SHOWN_PER_TURN = 10_000;
const SWEEP_PAUSE_MS = 20;
const LONGEST_TIMER_MS = 60_000;

export interface PartitionRow {
  queue: Queue;
  /** Messages up to this sequence were purged, though some of their rows may be left. */
  purgedThrough: number;
  /** Of the tenants whose weight is not 1. */
  weights?: [string, number][];
}

/** What became of a task. Its payload is the result. */
export interface Outcome {
  state: 'succeeded' | 'dead' | 'expired';
  attempts: number;
  error?: string;
  /** Of the delivery that ended it. */
  secret?: string;
  /** These two are the task's. Rows of 0.1.0 lack them. */
  sequence?: number;
  fingerprint?: string;
}

/** A request that has no task of its own in this partition. */
export interface RequestRow {
  fingerprint: string | undefined;
  sequence: number;
  /** The task that it was coalesced with. Without one, its key sent it to another partition. */
  coalescedWith?: string;
}

export type Seen = Pick<Message, 'id' | 'sequence'>;

export interface StoredPartition {
  row: PartitionRow;
  messages: Message[];
  seen: [string, Dated<Seen>][];
  outcomes: [string, Dated<Outcome>][];
  requests: [string, Dated<RequestRow>][];
  schedules: Schedule[];
}

export type QueueEvent =
  | 'sent'
  | 'coalesced'
  | 'received'
  | 'completed'
  | 'failed'
  | 'expired'
  | 'deadLettered';

export interface QueueObserver {
  count(queue: string, event: QueueEvent): void;
  /** For a first delivery. */
  started(queue: string, waitedSeconds: number): void;
}

export interface PartitionHooks {
  budget: CacheBudget;
  observer: QueueObserver;
  /** Adds the tasks of the partition's schedules. */
  send(partition: Partition, drafts: Draft[]): Result<object>[];
  onMoving(partition: Partition): void;
  onGone(partition: Partition): void;
}

/** One slice of a queue, with the timer that makes messages visible and drops what is too old. */
export class Partition {
  readonly messages: Messages;
  /** Deduplication ids, and moves that have arrived. */
  readonly seen: ExpiringRows<Seen>;
  readonly outcomes: ExpiringRows<Outcome>;
  readonly requests: ExpiringRows<RequestRow>;
  readonly schedules: Schedules;
  readonly weights: Map<string, number>;
  readonly watchers = new Watchers(() => this.messages.order.size);
  /** Why the last redrive put a message back. */
  redriveFault: string | undefined;
  /** The ids of purged messages whose rows are still to be deleted. */
  private purged: string[] = [];
  private lastSequence: number;
  private timer: NodeJS.Timeout | undefined;
  private timerAt = Infinity;

  constructor(
    readonly shard: DurableShard,
    readonly key: string,
    private readonly row: PartitionRow,
    readonly hooks: PartitionHooks,
  ) {
    this.weights = new Map(row.weights);
    const order = this.settings.FifoQueue
      ? new FifoOrder()
      : new FairOrder(() => this.settings.AgeingSeconds * 1000, this.weights);
    const unlessDeleted = (keepMs: () => number) => (): number => (this.queue.deleted ? 0 : keepMs());
    this.messages = new Messages(shard, `message/${key}/`, order, hooks.budget);
    this.seen = new ExpiringRows(
      shard,
      `seen/${key}/`,
      unlessDeleted(() => DEDUPLICATION_MS),
    );
    const resultsKeptMs = unlessDeleted(() => this.settings.ResultRetentionSeconds * 1000);
    this.outcomes = new ExpiringRows(shard, `outcome/${key}/`, resultsKeptMs);
    this.requests = new ExpiringRows(shard, `request/${key}/`, resultsKeptMs);
    this.schedules = new Schedules(
      shard,
      `schedule/${key}/`,
      () => this.settings,
      (drafts) => hooks.send(this, drafts),
    );
    this.lastSequence = row.purgedThrough;
  }

  async load({ messages, seen, outcomes, requests, schedules }: StoredPartition): Promise<void> {
    await this.seen.load(seen);
    await this.outcomes.load(outcomes);
    await this.requests.load(requests);
    this.schedules.load(schedules);
    // An owner of 0.1.0 leaves a deleted queue's schedules behind.
    if (this.queue.deleted) this.schedules.clear();
    // A purge must also cover the messages that are gone and still remembered.
    for (const rows of [seen, outcomes, requests])
      await forEachYielding<[string, { sequence?: number }]>(rows, ([, { sequence = 0 }]) => {
        this.lastSequence = Math.max(this.lastSequence, sequence);
      });
    await forEachYielding(
      ascending(messages, ({ sequence }) => sequence),
      (message) => {
        if (message.sequence <= this.row.purgedThrough) this.purged.push(message.id);
        else this.messages.index(message);
        this.lastSequence = Math.max(this.lastSequence, message.sequence);
      },
    );
  }

  get queue(): Queue {
    return this.row.queue;
  }

  get settings(): Settings {
    return this.row.queue.settings;
  }

  /** It is at least the time in microseconds, so it also rises past the sequences of messages that are gone. */
  nextSequence(): number {
    this.lastSequence = Math.max(this.lastSequence + 1, this.shard.now() * 1000);
    return this.lastSequence;
  }

  /** Whether a remembered id is from before the latest purge, and so must not hold back a new message. */
  isPurged({ sequence, at }: Dated<{ sequence?: number }>): boolean {
    return sequence === undefined ? at <= (this.queue.purged?.at ?? 0) : sequence <= this.row.purgedThrough;
  }

  configure(queue: Queue): void {
    const { row } = this;
    if (queue.version < row.queue.version) return;
    if (queue.deleted || queue.purged?.by !== row.queue.purged?.by) {
      row.purgedThrough = this.lastSequence;
      this.purged = this.purged.concat(this.messages.clear());
    }
    if (queue.deleted) this.schedules.clear();
    row.queue = queue;
    this.shard.put(`partition/${this.key}`, row);
  }

  setWeight(tenant: string, weight: number): void {
    const { weights, row } = this;
    if (weight === 1) weights.delete(tenant);
    else if (weights.has(tenant) || weights.size < MAX_WEIGHTS) weights.set(tenant, weight);
    else throw new SqsError('OverLimit', `At most ${MAX_WEIGHTS} tenants can have a weight other than 1.`);
    row.weights = [...weights];
    this.shard.put(`partition/${this.key}`, row);
  }

  count(event: QueueEvent): void {
    this.hooks.observer.count(this.queue.name, event);
  }

  /** Removes the message, and keeps a task's outcome. */
  finish(message: Message, state: 'succeeded' | 'expired', result?: string): void {
    this.messages.delete(message);
    this.count(state === 'succeeded' ? 'completed' : state);
    this.recordOutcome(message, state, result);
  }

  recordOutcome(
    { id, sequence, task, receives, receipt, source }: Message,
    state: Outcome['state'],
    result?: string,
  ): void {
    // A dead letter's status stays with the queue that it came from.
    if (!task || source !== undefined) return;
    const { error, fingerprint } = task;
    const outcome = { state, attempts: receives, error, secret: receipt?.secret, sequence, fingerprint };
    this.outcomes.set(id, outcome, result);
    this.outcomes.sweep(1, MAX_OUTCOMES);
  }

  /** Does what has come due. It runs before each call too, so that no call depends on the timer being punctual. */
  catchUp(): void {
    const { messages, shard } = this;
    const now = shard.now();
    for (let count = 0; count < SHOWN_PER_TURN; count++) {
      const due = messages.hidden.first;
      if (!due || due.visibleAt > now) break;
      messages.hidden.delete(due);
      messages.order.show(due);
    }
    const oldestKept = now - this.settings.MessageRetentionPeriod * 1000;
    for (let count = 0; count < ROWS_PER_SWEEP; count++) {
      const old = messages.byAge.first;
      if (!old || old.since > oldestKept) break;
      this.finish(old, 'expired');
    }
    this.schedules.fire();
  }

  /** Wakes the watchers, starts any moves and sets the timer. Call it after each change. */
  follow(): void {
    const { messages, shard, queue } = this;
    if (shard.signal.aborted) return;
    if (queue.deleted) this.watchers.wakeAll();
    else this.watchers.follow();
    if (messages.moving.size > 0) this.hooks.onMoving(this);
    const now = shard.now();
    const sweepAt = Math.min(
      this.purged.length > 0 ? now : Infinity,
      messages.byAge.firstRank + this.settings.MessageRetentionPeriod * 1000,
      // A second late, so that one sweep takes many rows.
      Math.min(this.seen.nextExpiry, this.outcomes.nextExpiry, this.requests.nextExpiry) + 1000,
      (queue.deleted?.at ?? Infinity) + TOMBSTONE_MS,
    );
    const at = Math.min(
      messages.hidden.firstRank,
      this.schedules.dueAt,
      Math.max(sweepAt, now + SWEEP_PAUSE_MS),
    );
    if (at >= this.timerAt) return;
    clearTimeout(this.timer);
    this.timerAt = at;
    this.timer = setTimeout(() => this.tick(), Math.min(LONGEST_TIMER_MS, Math.max(0, at - now)));
  }

  close(): void {
    clearTimeout(this.timer);
    this.messages.releaseCache();
    this.watchers.wakeAll();
  }

  private tick(): void {
    const { shard, key, queue, purged, seen, outcomes, requests } = this;
    this.timerAt = Infinity;
    this.catchUp();
    for (const id of purged.splice(-ROWS_PER_SWEEP))
      if (!this.messages.get(id)) shard.delete(`message/${key}/${id}`);
    for (const rows of [seen, outcomes, requests]) rows.sweep(ROWS_PER_SWEEP);
    const isEmpty = purged.length + seen.size + outcomes.size + requests.size === 0;
    if (!queue.deleted || !isEmpty || shard.now() < queue.deleted.at + TOMBSTONE_MS) return this.follow();
    shard.delete(`partition/${key}`);
    this.hooks.onGone(this);
  }
}
