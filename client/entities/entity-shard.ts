import { shardOf } from '../../core/keys/hash.js';
import type { UnaskedStart } from '../../core/entities/life.js';
import { retry } from '../../runtime/retry.js';
import { whenAborted } from '../../runtime/waiting.js';
import type { CallContext } from '../call-context.js';
import type { HostedShard } from '../host/hosted-shard.js';
import type { ShardServer } from '../host/shard-host.js';
import { Refused, type Envelope } from '../host/wire.js';
import { whenWorkHasEnded } from '../last-work.js';
import { forEachPaced } from '../pace.js';
import type { EntityHome, EntityType } from './home.js';
import { Mailbox } from './mailbox.js';
import { RememberedKeys } from './remembered.js';
import type { ShardMemory } from './shard-memory.js';
import { EntityStorage } from './storage.js';

const MAX_LISTING_DELAY_MS = 10_000;

/** The entities of one type in one shard, for as long as this pod holds it. */
export class EntityShard<State, Message, Reply> implements ShardServer, EntityHome<State, Message, Reply> {
  readonly storage: EntityStorage;
  readonly remembered: RememberedKeys | undefined;
  private readonly mailboxes = new Map<string, Mailbox<State, Message, Reply>>();
  private hasEnded = false;

  constructor(
    readonly shard: HostedShard,
    readonly type: EntityType<State, Message, Reply>,
  ) {
    const { definition } = type;
    const memory = definition.store
      ? undefined
      : shard.hosting.moving.memoryOf(shard.handlers, definition.type);
    this.storage = new EntityStorage(
      shard,
      type,
      memory,
      () => void this.forEach((mailbox) => mailbox.wake()),
    );
    this.remembered = definition.remember ? new RememberedKeys(this.storage) : undefined;
  }

  /** While it releases, it stays open for the nested messages that the sidecar still lets through. */
  get isOpen(): boolean {
    const { grant, overdue } = this.shard.handlers;
    return !this.hasEnded && !overdue.aborted && grant.held();
  }

  /** Resolves to the reply as JSON. */
  deliver(key: string, envelope: Envelope<Message>, hasHungUp: () => boolean): Promise<string> {
    return this.isOpen ? this.mailboxOf(key).deliver(envelope, hasHungUp) : Promise.reject(new Refused());
  }

  /** Delivers the key's first alarm that is due, if it has one. */
  fire(key: string, onLoaded: () => void): Promise<string> {
    return this.shard.track(key, this.mailboxOf(key).fire(onLoaded));
  }

  runningFor(key: string): CallContext | undefined {
    return this.mailboxes.get(key)?.running;
  }

  /**
   * Calls `open` when it can take messages. Resolves once the shard is released and every entity has stopped, or at once
   * when it is lost.
   */
  async serve(open: () => void): Promise<void> {
    const { handlers, hosting } = this.shard;
    const { signal, grant, overdue, busy } = handlers;
    const { memory } = this.storage;
    overdue.addEventListener('abort', () => void this.forEach((mailbox) => mailbox.refuseQueued()));
    grant.lost.addEventListener('abort', () => void this.forEach((mailbox) => mailbox.onLost()));
    if (memory) await this.takeOver(memory);
    open();
    memory?.open(this.type);
    if (this.remembered) void this.startRemembered(this.remembered);

    await whenAborted(signal);
    busy.begin();
    void this.forEach((mailbox) => mailbox.wake()).then(busy.end);
    await whenWorkHasEnded(handlers);
    this.hasEnded = true;
    if (!memory) return;
    memory.close();
    hosting.moving.leave(handlers, this.type.definition.type, handlers.handoffEndsAtMs, hosting.onError);
    if (this.mailboxes.size === 0) memory.users.end();
  }

  onGone(key: string): void {
    this.mailboxes.delete(key);
    if (this.hasEnded && this.mailboxes.size === 0) this.storage.memory?.users.end();
  }

  /** The idempotency records must be in place before the grant's first message. */
  private async takeOver({ users, outcomes }: ShardMemory): Promise<void> {
    users.begin();
    if (outcomes.length > 0) await this.type.replays.adopt(this.shard.handlers.shard, outcomes.splice(0));
  }

  private forEach(step: (mailbox: Mailbox<State, Message, Reply>) => void): Promise<void> {
    return forEachPaced(this.mailboxes.values(), step);
  }

  private mailboxOf(key: string): Mailbox<State, Message, Reply> {
    let mailbox = this.mailboxes.get(key);
    if (!mailbox) {
      mailbox = new Mailbox(key, this);
      this.mailboxes.set(key, mailbox);
    }
    return mailbox;
  }

  private async startRemembered(remembered: RememberedKeys): Promise<void> {
    const { handlers, layout, hosting } = this.shard;
    const { signal } = handlers;
    const start = (key: string, certainty: UnaskedStart): void => {
      if (!signal.aborted && this.isOpen && shardOf(key, layout.shards, layout.hash) === handlers.shard)
        this.mailboxOf(key).startUnasked(certainty);
    };
    await retry(() => remembered.startAll(start), {
      maxDelayMs: MAX_LISTING_DELAY_MS,
      signal,
      onFailure: (error) => {
        if (!signal.aborted) hosting.onError(error);
      },
    });
  }
}
