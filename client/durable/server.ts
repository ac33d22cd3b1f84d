import { Bag } from '../../core/data/bag.js';
import { whenAborted } from '../../runtime/waiting.js';
import { CallContext, currentScope } from '../call-context.js';
import { ShardSetError } from '../error.js';
import { Abandoned, type HostedShard } from '../host/hosted-shard.js';
import type { ShardServer } from '../host/shard-host.js';
import { Unstorable } from '../host/state-format.js';
import { isRejection, Refused, type Envelope } from '../host/wire.js';
import { InFlight } from '../in-flight.js';
import { nextTurn, type Backlog } from '../pace.js';
import type { DurableDefinition } from './definition.js';
import type { WriteBuffer } from './write-buffer.js';

/** Serves the calls of one activation of a shard. No reply leaves before what it saw is durable. */
export class DurableServer<State, Message, Reply> implements ShardServer {
  private readonly calls = new InFlight();
  private readonly running = new Bag<CallContext>();

  constructor(
    private readonly definition: DurableDefinition<State, Message, Reply>,
    private readonly timeoutMs: number,
    /** Calls begin in the order in which they came. */
    private readonly backlog: Backlog,
    readonly shard: HostedShard,
    private readonly buffer: WriteBuffer,
    readonly state: State,
  ) {}

  get isOpen(): boolean {
    const { grant, overdue } = this.shard.handlers;
    return grant.held() && !this.buffer.signal.aborted && !overdue.aborted;
  }

  /** Resolves to the reply as JSON. Only a call with `gone` may wait: it is `Refused` if the activation ends first. */
  call(key: string, envelope: Envelope<Message>, gone?: AbortSignal): Promise<string> {
    if (!this.isOpen) return Promise.reject(new Refused());
    const { shard, calls } = this;
    const context = new CallContext(envelope.callers, envelope.link ?? { shard: shard.handlers.shard, key });
    context.trace = envelope.trace;
    const reply = (): Promise<string> =>
      this.isOpen && context.isRunning
        ? this.reply(key, envelope.message, context, gone)
        : Promise.reject(new Refused());
    const scope = currentScope();
    const response = new Promise<string>((resolve) =>
      this.backlog.add(() => resolve(scope.runInAsyncScope(reply))),
    );
    const call = gone ? response : shard.within(this.timeoutMs, response, { key });
    const leave = this.running.add(context);
    const end = (error?: unknown): void => {
      if (error instanceof Abandoned) shard.hosting.onError(error);
      context.end();
      leave();
      calls.end();
    };
    calls.begin();
    call.then(end, end);
    return call;
  }

  /** Calls run side by side, so a caller waits only for those that it has made itself. */
  runningFor(caller: string): CallContext[] {
    return this.running.items.filter(({ callers }) => callers.at(-1) === caller);
  }

  /** Resolves after a release, once all is committed. It rejects if the activation failed. */
  async serve(): Promise<void> {
    const { buffer } = this;
    await whenAborted(buffer.signal);
    // An activation that has failed can write nothing more, so the next one need not wait for its calls.
    await Promise.race([
      this.calls.none(),
      whenAborted(buffer.failed),
      whenAborted(this.shard.handlers.overdue),
    ]);
    await buffer.commit();
  }

  private async reply(
    key: string,
    message: Message,
    context: CallContext,
    gone: AbortSignal | undefined,
  ): Promise<string> {
    const { definition, buffer } = this;
    const waiting = gone && new AbortController();
    const stopWaiting = (): void => waiting?.abort();
    const signals = gone ? [gone, buffer.signal] : [];
    for (const signal of signals) signal.addEventListener('abort', stopWaiting);
    if (gone?.aborted) stopWaiting();
    let outcome: string | Error;
    try {
      const call = { key, signal: (waiting ?? buffer).signal };
      outcome = JSON.stringify(
        (await context.run(() => definition.receive(this.state, message, call))) ?? null,
      );
    } catch (error) {
      if (buffer.failure) throw buffer.failure;
      if (!isRejection(error) || context.hasWritten) throw this.reload(error);
      outcome = error;
    } finally {
      context.end();
      for (const signal of signals) signal.removeEventListener('abort', stopWaiting);
    }
    if (waiting?.signal.aborted) throw new Refused();
    // A caller in this process that only reads would otherwise never let the sidecar's heartbeats in.
    if (buffer.isClean && !definition.fenceReads) await nextTurn();
    const mustConfirm = definition.fenceReads || (buffer.isClean && !this.shard.handlers.grant.held());
    await (mustConfirm ? buffer.confirm() : buffer.commit());
    if (typeof outcome !== 'string') throw outcome;
    return outcome;
  }

  /** Throws memory away, and returns the error for the call that threw. */
  private reload(error: unknown): Error {
    this.shard.hosting.onError(error);
    // The uncommitted changes of other calls are thrown away too, so those get an error that lets them try again.
    const reloading = new ShardSetError('outcome_unknown', 'the shard is being loaded afresh');
    this.buffer.fail(reloading);
    if (error instanceof Unstorable || isRejection(error)) return error;
    return error instanceof ShardSetError && error.code === 'storage_failed'
      ? reloading
      : new ShardSetError('entity_failed', "see the log of the shard's pod");
  }
}
