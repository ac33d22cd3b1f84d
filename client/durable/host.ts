import { Refused } from '../entities/activation.js';
import { ShardSetError } from '../error.js';
import { nextTurn, whenAborted } from '../pause.js';
import type { ShardGrant } from '../shard-run.js';
import type { DurableDefinition } from './definition.js';
import type { ShardLife } from './life.js';

/** Serves the calls of one life of a shard. No reply leaves before what it saw is durable. */
export class DurableHost<State, Message, Reply> {
  private readonly calls = new Set<Promise<unknown>>();

  constructor(
    private readonly definition: DurableDefinition<State, Message, Reply>,
    readonly life: ShardLife,
    readonly state: State,
    private readonly grant: ShardGrant,
    private readonly onError: (error: unknown) => void,
  ) {}

  get isOpen(): boolean {
    return this.grant.held() && !this.life.signal.aborted;
  }

  /** Resolves to the reply as JSON. Only a call with `gone` may wait: it is `Refused` if the life ends first. */
  call(key: string, message: Message, gone?: AbortSignal): Promise<string> {
    if (!this.isOpen) return Promise.reject(new Refused());
    const call = this.answer(key, message, gone);
    const forget = (): boolean => this.calls.delete(call);
    this.calls.add(call);
    call.then(forget, forget);
    return call;
  }

  /** Resolves after a release, once all is committed. It rejects if the life failed. */
  async run(): Promise<void> {
    const { life } = this;
    await whenAborted(life.signal);
    await Promise.race([Promise.allSettled(this.calls), whenAborted(this.grant.lost)]);
    await life.commit();
  }

  private async answer(key: string, message: Message, gone: AbortSignal | undefined): Promise<string> {
    const { definition, life } = this;
    const waiting = gone && new AbortController();
    const stopWaiting = (): void => waiting?.abort();
    const signals = gone ? [gone, life.signal] : [];
    for (const signal of signals) signal.addEventListener('abort', stopWaiting);
    if (gone?.aborted) stopWaiting();
    let json: string;
    try {
      const reply = await definition.receive(this.state, message, { key, signal: (waiting ?? life).signal });
      json = JSON.stringify(reply ?? null);
    } catch (error) {
      if (life.failure) throw life.failure;
      this.onError(error);
      // Others' changes go with this one's, and they may try again.
      const reload = new ShardSetError('outcome_unknown', 'the shard is being loaded afresh');
      life.fail(reload);
      throw error instanceof ShardSetError && error.code === 'storage_failed'
        ? reload
        : new ShardSetError('entity_failed', "see the log of the shard's pod");
    } finally {
      for (const signal of signals) signal.removeEventListener('abort', stopWaiting);
    }
    if (waiting?.signal.aborted) throw new Refused();
    // A caller in this process that only reads would otherwise never let the sidecar's heartbeats in.
    if (life.isClean && !definition.fenceReads) await nextTurn();
    await (definition.fenceReads || (life.isClean && !this.grant.held()) ? life.confirm() : life.commit());
    return json;
  }
}
