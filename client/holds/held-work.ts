import { isShardHandler, NO_CHAIN } from '../../core/routing/chain.js';
import { ConditionVariable } from '../../runtime/waiting.js';
import { CallContext } from '../call-context.js';
import { ShardSetError } from '../error.js';
import type { GrantHandlers } from '../grant-handlers.js';
import type { SidecarHttp } from '../http.js';
import { awaitPaced } from '../pace.js';
import type { ShardWatcher } from '../shard-watcher.js';
import { HeldShard } from './held-shard.js';
import { briefly, RenewedHold } from './renewed-hold.js';

/** How long the first hold waits for the stream of events to name any shard. */
const ATTACH_WAIT_MS = 1000;
/** A hold can overtake the event that announces its shard. */
const GRANT_WAIT_MS = 2000;
const MAX_GRANT_WAIT_MS = 20_000;

/** `signal` fires when the hold is lost, with a `hold_ended` error that says why. */
export type HoldWork<Result> = (signal: AbortSignal) => Result | Promise<Result>;

/** Its link lets the work's calls into a shard that has shut, as a routed call's does. */
class HeldRun extends CallContext {
  private readonly starter = CallContext.currentSender;

  /** While a handler waits for the work, the work is simply a part of that handler. */
  constructor(
    target: { shard: number; key: string },
    private readonly waiting: CallContext | undefined,
  ) {
    super(NO_CHAIN, target);
  }

  override get acting(): CallContext | undefined {
    return this.waiting?.acting ?? super.acting;
  }

  override get sender(): string {
    return this.starter ?? super.sender;
  }
}

/** Runs the app's work under holds. It follows the pod's shards only from its first use. */
export class HeldWork {
  private readonly shards = new Map<number, HeldShard>();
  private readonly granted = new ConditionVariable();
  private grantCount = 0;
  private attaching: Promise<unknown> | undefined;
  private isClosed = false;

  constructor(
    private readonly http: SidecarHttp,
    private readonly watcher: ShardWatcher,
  ) {}

  /** Resolves once the hold is in place and the work has begun. `waiting` is the handler that will wait for its end. */
  async start<Result>(
    key: string,
    work: HoldWork<Result>,
    waiting?: CallContext,
  ): Promise<{ done: Promise<Result> }> {
    if (typeof work !== 'function') throw new TypeError('a hold takes a key, and the function to run');
    if (this.isClosed) throw new ShardSetError('not_owner', 'the client is closed');
    // The sidecar ends a hold with its app only if that was attached when it took the hold.
    this.attaching ??= this.attach();
    await awaitPaced(this.attaching);
    const hold = await RenewedHold.take(this.http, key);
    const shard = await this.shardOf(hold);
    if (!shard?.isOpen) {
      await briefly(hold.end());
      throw new ShardSetError('not_owner', `this process takes no new work for shard ${hold.shard}`);
    }
    // A shard handler's own link counts only once the app is asked to let go, which is after its holds have ended.
    const isCall = waiting !== undefined && !isShardHandler(waiting.link);
    const context = new HeldRun({ shard: hold.shard, key }, isCall ? waiting : undefined);
    const run = async (): Promise<Result> => {
      shard.add(hold);
      try {
        return await context.run(() => work(hold.signal));
      } finally {
        context.end();
        await briefly(hold.end());
        shard.remove(hold);
      }
    };
    return { done: run() };
  }

  /** The work that is under way ends with the client's shards. */
  close(): void {
    this.isClosed = true;
  }

  private attach(): Promise<unknown> {
    this.watcher.add((handlers) => this.serve(handlers));
    return this.granted.waitFor(() => this.shards.size > 0, ATTACH_WAIT_MS);
  }

  private async serve(handlers: GrantHandlers): Promise<void> {
    const shard = new HeldShard(handlers);
    this.shards.set(handlers.shard, shard);
    this.grantCount++;
    this.granted.notifyAll();
    await shard.serve();
    if (this.shards.get(handlers.shard) === shard) this.shards.delete(handlers.shard);
  }

  private async shardOf({ shard, epoch }: RenewedHold): Promise<HeldShard | undefined> {
    const isKnown = (): boolean => this.shards.get(shard)?.handlers.epoch === epoch;
    const giveUpAtMs = performance.now() + MAX_GRANT_WAIT_MS;
    let grantCount: number;
    // Among thousands of holds, the work of the events is slow. So the wait lasts while that goes on.
    do {
      grantCount = this.grantCount;
      if (await this.granted.waitFor(isKnown, GRANT_WAIT_MS)) return this.shards.get(shard);
    } while (grantCount !== this.grantCount && performance.now() < giveUpAtMs);
    return undefined;
  }
}
