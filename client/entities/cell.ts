import { ShardSetError } from '../error.js';
import { backOff } from '../pause.js';
import { Activation, Refused, type Envelope, type Surroundings } from './activation.js';
import type { StopReason } from './definition.js';

const MAX_MAILBOX = 1024;
const MAX_RESTART_DELAY_MS = 10_000;
const DEFAULT_IDLE_MS = 120_000;

interface Letter<Message> extends Envelope<Message> {
  /** A message whose caller has left is dropped unread. */
  hungUp?: () => boolean;
  resolve: (json: string) => void;
  reject: (error: unknown) => void;
}

/** One key's mailbox. It outlives the entity's activations, so no message is lost between two of them. */
export class Cell<State, Message, Reply> {
  private readonly mailbox: Letter<Message>[] = [];
  private activation: Activation<State, Message, Reply> | undefined;
  private stopWanted: StopReason | undefined;
  /** A remembered entity starts with no message. */
  private startWanted = false;
  private working: Promise<void> | undefined;
  private idleTimer: NodeJS.Timeout | undefined;
  private crashes = { count: 0, lastAtMs: -Infinity };

  constructor(
    private readonly key: string,
    private readonly around: Surroundings<State, Message, Reply>,
    /** Fires when the shard is released or lost. */
    private readonly closing: AbortSignal,
    private readonly onEmpty: () => void,
  ) {}

  deliver(envelope: Envelope<Message>, hungUp?: () => boolean): Promise<string> {
    return new Promise((resolve, reject) => {
      if (this.closing.aborted) throw new Refused();
      if (this.mailbox.length >= MAX_MAILBOX)
        throw new ShardSetError('overloaded', `${MAX_MAILBOX} messages are waiting`);
      this.mailbox.push({ ...envelope, hungUp, resolve, reject });
      void this.wake();
    });
  }

  startUnasked(): void {
    this.startWanted = true;
    void this.wake();
  }

  requestStop(reason: StopReason): void {
    this.stopWanted ??= reason;
    void this.wake();
  }

  abort(): void {
    this.activation?.abort();
  }

  /** Resolves when there is nothing left to do. Once the shard is closing, that includes the stop hook. */
  wake(): Promise<void> {
    return (this.working ??= Promise.resolve().then(() => this.work()));
  }

  private async work(): Promise<void> {
    const { definition, grant } = this.around;
    clearTimeout(this.idleTimer);
    for (;;) {
      if (!grant.held()) for (const { reject } of this.mailbox.splice(0)) reject(new Refused());
      const isOver = !grant.held() || (this.closing.aborted && this.mailbox.length === 0);
      const reason = grant.held() ? (this.stopWanted ?? (isOver ? 'released' : undefined)) : 'lost';
      if (this.activation && reason) await this.stop(reason);
      else if (!isOver && (this.mailbox.length > 0 || this.startWanted)) await this.step();
      else break;
    }
    this.working = undefined;
    if (!this.activation) return this.onEmpty();
    if (definition.remember) return;
    this.idleTimer = setTimeout(() => this.requestStop('idle'), definition.idleMs ?? DEFAULT_IDLE_MS).unref();
  }

  private async step(): Promise<void> {
    const letter = this.mailbox.shift();
    if (letter?.hungUp?.()) return letter.reject(new Refused());
    let started = false;
    try {
      if (!this.activation) await this.start();
      this.startWanted = false;
      started = true;
      if (letter && this.activation) letter.resolve(await this.activation.receive(letter));
    } catch (error) {
      const code = error instanceof ShardSetError ? error.code : undefined;
      // The entity has not seen the message, so its new owner can.
      letter?.reject(!started && code === 'not_owner' ? new Refused() : error);
      if (!(error instanceof Refused) && code !== 'idempotency_mismatch') await this.crash(error);
    }
  }

  private start(): Promise<void> {
    this.stopWanted = undefined;
    const controls = {
      key: this.key,
      passivate: () => this.requestStop('passivated'),
      // What the entity throws is reported by the crash, so only a full mailbox is news here.
      tell: (message: Message): void =>
        void this.deliver({ message }).catch(
          (error: ShardSetError) => error.code === 'overloaded' && this.around.onError(error),
        ),
    };
    return Activation.start(this.around, controls, (activation) => (this.activation = activation));
  }

  private async stop(reason: StopReason): Promise<void> {
    await this.activation?.stop(reason);
    this.activation = this.stopWanted = undefined;
  }

  /** What is in memory may differ from what is stored, so the entity always starts afresh. */
  private async crash(error: unknown): Promise<void> {
    const { definition, grant, onError } = this.around;
    onError(error);
    await this.stop(grant.held() ? 'crashed' : 'lost');
    if (!definition.remember) return;
    const nowMs = performance.now();
    const wasStable = nowMs - this.crashes.lastAtMs > 2 * MAX_RESTART_DELAY_MS;
    this.crashes = { count: wasStable ? 1 : this.crashes.count + 1, lastAtMs: nowMs };
    this.startWanted = true;
    await backOff(this.crashes.count, MAX_RESTART_DELAY_MS, this.closing);
  }
}
