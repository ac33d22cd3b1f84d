import { shardOf } from '../../core/keys/hash.js';
import { LOST_HANDLER_GRACE_MS, MAX_STORELESS_WITH_ALARMS } from '../../core/limits.js';
import type { TypeAlarms } from '../alarms/type-alarms.js';
import type { CallContext } from '../call-context.js';
import { ShardSetError } from '../error.js';
import type { HostedShard } from '../host/hosted-shard.js';
import type { ShardServer } from '../host/shard-host.js';
import { Refused, type Envelope, type Repeat } from '../host/wire.js';
import { whenWorkHasEnded } from '../last-work.js';
import { backOff, pause, whenAborted } from '../pause.js';
import { ShardMover, type MovedType } from '../transfer/shard-mover.js';
import { Rejected } from './activation.js';
import type { ClaimedShard, EntityDefinition } from './definition.js';
import { Mailbox } from './mailbox.js';
import type { MessageReplays } from './replays.js';
import { ShardMemory, type MemoryType } from './shard-memory.js';

const DEFAULT_MAX_ACTIVE = 100_000;

/** What all of a pod's shards of one type share. */
export interface EntityType<State, Message, Reply> extends MemoryType, MovedType {
  definition: EntityDefinition<State, Message, Reply>;
  timeoutMs: number;
  /** Least recently used first. */
  active: Set<Mailbox<State, Message, Reply>>;
  /** By key: the entities of lost shards that have not stopped yet. */
  stopping: Map<string, Promise<unknown>>;
}

/** The entities of one type in one shard, for as long as this pod holds it. */
export class EntityShard<State, Message, Reply> implements ShardServer {
  readonly definition: EntityDefinition<State, Message, Reply>;
  readonly timeoutMs: number;
  readonly replays: MessageReplays;
  readonly alarms: TypeAlarms;
  readonly idleMs: number;
  /** Only without a store. */
  readonly memory: ShardMemory | undefined;
  private readonly mover: ShardMover | undefined;
  private readonly mailboxes = new Map<string, Mailbox<State, Message, Reply>>();
  private claiming: Promise<ClaimedShard> | undefined;
  private claimed: ClaimedShard | undefined;
  private hasEnded = false;

  constructor(
    readonly shard: HostedShard,
    private readonly type: EntityType<State, Message, Reply>,
  ) {
    ({ definition: this.definition, timeoutMs: this.timeoutMs, replays: this.replays } = type);
    ({ alarms: this.alarms, idleMs: this.idleMs } = type);
    this.memory = type.definition.store ? undefined : new ShardMemory(type);
    this.mover = this.memory && new ShardMover(shard, this.memory, type);
  }

  /** While it releases, it stays open for the nested messages that the sidecar still lets through. */
  get isOpen(): boolean {
    const { grant, overdue } = this.shard.handlers;
    return !this.hasEnded && !grant.lost.aborted && !overdue.aborted;
  }

  /** Resolves to the reply as JSON. */
  deliver(key: string, envelope: Envelope<Message>, hasHungUp: () => boolean): Promise<string> {
    if (!this.isOpen) return Promise.reject(new Refused());
    const mailbox = this.mailboxOf(key);
    const reply = mailbox.deliver(envelope, hasHungUp);
    if (!this.definition.remember) this.touch(mailbox);
    return reply;
  }

  /** Delivers the key's first alarm that is due, if it has one. */
  fire(key: string, onLoaded: () => void): Promise<string> {
    const mailbox = this.mailboxOf(key);
    const fired = this.shard.track(mailbox.fire(onLoaded));
    if (!this.definition.remember) this.touch(mailbox);
    return fired;
  }

  /** Why an entity that has no alarm cannot be given one. */
  whyNoAlarms(claimed: ClaimedShard | undefined): string | undefined {
    const { store, maxActive = 0 } = this.definition;
    if (store)
      return store.alarmIndex && claimed?.loadAlarms
        ? undefined
        : 'this store keeps no alarms: it needs alarmIndex and loadAlarms';
    const max = Math.max(MAX_STORELESS_WITH_ALARMS, maxActive);
    return this.type.withAlarms < max ? undefined : `${max} entities with no store have alarms in this pod`;
  }

  runningFor(key: string): CallContext | undefined {
    return this.mailboxes.get(key)?.running;
  }

  /** Resolves once the shard is released and every entity has stopped, or at once when it is lost. */
  async serve(): Promise<void> {
    const { signal, grant, overdue } = this.shard.handlers;
    overdue.addEventListener('abort', () => this.mailboxes.forEach((mailbox) => mailbox.refuseQueued()));
    grant.lost.addEventListener('abort', () => this.onLost());
    if (this.definition.remember) void this.startRemembered();
    void this.mover?.unpackUnasked();
    await whenAborted(signal);
    for (const mailbox of this.mailboxes.values()) void mailbox.wake();
    await whenWorkHasEnded(this.shard.handlers);
    this.hasEnded = true;
    await this.mover?.pack();
  }

  /** Comes before the first read, so that what is read can no longer be changed by an earlier owner. */
  async claim(): Promise<ClaimedShard | undefined> {
    const { store } = this.definition;
    if (!store) return undefined;
    this.claiming ??= this.shard
      .within(
        this.timeoutMs,
        this.shard.nextClaim().then((claim) => store.claim(claim)),
      )
      .then(
        (claimed) => (this.claimed = claimed),
        (error: unknown) => {
          this.claiming = undefined;
          throw error;
        },
      );
    return this.claiming;
  }

  /** Resolves to the reply that the store has for an earlier message with this Idempotency-Key. */
  async recall(key: string, { idempotencyKey, fingerprint }: Repeat): Promise<string | undefined> {
    const store = await this.claim();
    const first = await this.using(store, store?.recall(key, idempotencyKey));
    if (!first || first.fingerprint === fingerprint) return first?.json;
    throw new Rejected(
      new ShardSetError('idempotency_mismatch', 'this Idempotency-Key came before with another message'),
    );
  }

  /** When a call finds the claim ended, another pod has the shard or the store has lost it. A new one tells which. */
  async using<T>(claimed: ClaimedShard | undefined, call: Promise<T> | undefined): Promise<T | undefined> {
    try {
      return await call;
    } catch (error) {
      if (error instanceof ShardSetError && error.code === 'not_owner') this.dropClaim(claimed);
      throw error;
    }
  }

  isCurrent(claimed: ClaimedShard | undefined): boolean {
    return claimed === this.claimed;
  }

  /** Every entity then starts again, under a new claim. */
  dropClaim(claimed: ClaimedShard | undefined): void {
    if (!claimed || claimed !== this.claimed) return;
    this.claimed = this.claiming = undefined;
    for (const mailbox of this.mailboxes.values()) void mailbox.wake();
  }

  remove(mailbox: Mailbox<State, Message, Reply>): void {
    if (this.mailboxes.get(mailbox.key) === mailbox) this.mailboxes.delete(mailbox.key);
    this.type.active.delete(mailbox);
  }

  private mailboxOf(key: string): Mailbox<State, Message, Reply> {
    this.mover?.unpack();
    let mailbox = this.mailboxes.get(key);
    if (!mailbox) this.mailboxes.set(key, (mailbox = new Mailbox(key, this, this.type.stopping.get(key))));
    return mailbox;
  }

  private touch(mailbox: Mailbox<State, Message, Reply>): void {
    const { active } = this.type;
    active.delete(mailbox);
    active.add(mailbox);
    if (active.size <= (this.definition.maxActive ?? DEFAULT_MAX_ACTIVE)) return;
    const [oldest] = active;
    if (oldest) active.delete(oldest);
    oldest?.requestStop('evicted');
  }

  /** If the shard comes back, each key waits for its own entity to stop, and for no other's. */
  private onLost(): void {
    const { stopping } = this.type;
    this.memory?.end();
    const allStopped = new AbortController();
    const graceOver = pause(LOST_HANDLER_GRACE_MS, allStopped.signal);
    const stops = Array.from(this.mailboxes, async ([key, mailbox]) => {
      mailbox.refuseQueued();
      mailbox.abort();
      const stopped = Promise.race([mailbox.wake(), graceOver]);
      stopping.set(key, stopped);
      await stopped;
      if (stopping.get(key) === stopped) stopping.delete(key);
    });
    void Promise.all(stops).then(() => allStopped.abort());
  }

  private async startRemembered(): Promise<void> {
    const { handlers, layout, hosting } = this.shard;
    const { signal } = handlers;
    for (let failures = 1; !signal.aborted; failures++) {
      try {
        for (const key of (await (await this.claim())?.remembered()) ?? [])
          if (!signal.aborted && shardOf(key, layout.shards, layout.hash) === handlers.shard)
            this.mailboxOf(key).startUnasked();
        return;
      } catch (error) {
        if (!signal.aborted) hosting.onError(error);
        await backOff(failures, 10_000, signal);
      }
    }
  }
}
