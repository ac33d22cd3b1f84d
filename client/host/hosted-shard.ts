import { Bag } from '../../core/data/bag.js';
import { LOST_HANDLER_GRACE_MS } from '../../core/limits.js';
import { formatLink, type Chain } from '../../core/routing/chain.js';
import type { Claim, ClaimScope } from '../../store/interfaces.js';
import { newId } from '../call-context.js';
import { ShardSetError } from '../error.js';
import type { GrantHandlers } from '../grant-handlers.js';
import { forEachPaced } from '../pace.js';
import type { Hosting } from './hosting.js';
import { stamp } from './layouts.js';
import type { Layout } from './owner-map.js';

/** Work that gives way to a handoff has at least this long to end, and holds it up for no longer. */
const GIVE_WAY_MS = 1000;

/** A handler ran for too long. It cannot be stopped, so nobody waits for it any more. */
export class Abandoned extends ShardSetError {
  constructor(why: string) {
    super('outcome_unknown', `the handler ${why}`);
  }
}

type Abandon = (why: string) => void;

interface WorkTerms {
  isStopping?: boolean;
  /** For work that the next owner can do as well: whether it can be abandoned just now. */
  givesWay?: () => boolean;
  /** The key to hold, if the work turns out to be slow. */
  key?: string;
  /** Whether messages for that key are waiting for their turn. */
  hasQueued?: () => boolean;
}

function abandonAll(hooks: Abandon[], why: string): void {
  void forEachPaced(hooks, (abandon) => abandon(why));
}

/** One grant of one shard, as the entities of one type or a durable shard see it. */
export class HostedShard {
  /**
   * How to abandon each handler that is running. Stop hooks have their own list, since they may run on when a
   * handoff is overdue.
   */
  private readonly running = new Bag<Abandon>();
  private readonly stopping = new Bag<Abandon>();

  /** The callers of a hook that nobody has asked for. A handoff waits for it as for a shard handler. */
  readonly unasked: Chain;

  constructor(
    readonly hosting: Hosting,
    readonly handlers: GrantHandlers,
    readonly layout: Layout,
    private readonly claimed: Pick<Claim, 'scope' | 'codec'>,
  ) {
    this.unasked = [formatLink(newId(), { shard: handlers.shard })];
    handlers.overdue.addEventListener('abort', () => {
      // While one stop hook runs, none of the shard's state can move.
      const stopping = handlers.movesEntities ? this.stopping.items : [];
      abandonAll(this.running.items.concat(stopping), 'did not end in time for the handoff');
    });
    handlers.grant.lost.addEventListener('abort', () => {
      const hooks = this.running.items.concat(this.stopping.items);
      if (hooks.length > 0)
        setTimeout(() => abandonAll(hooks, 'ran on after its shard was lost'), LOST_HANDLER_GRACE_MS).unref();
    });
  }

  get scope(): ClaimScope {
    const { set, hash, shards } = this.layout;
    return { set, scope: this.claimed.scope, layout: `${hash}/${shards}` };
  }

  /** Each claim has a later token than the one before, so making it ends that one in the store. */
  async nextClaim(): Promise<Claim> {
    const { shard, epoch, sequence } = await stamp(this.hosting.http, this.handlers);
    return { ...this.claimed, ...this.scope, shard, epoch, sequence };
  }

  /** For a message that no sidecar has routed: counts it as load, and holds up a handoff until it has ended. */
  track<T>(key: string, message: Promise<T>): Promise<T> {
    const { unrouted, shard } = this.handlers;
    this.hosting.calls.count(shard, key);
    unrouted.begin();
    message.then(unrouted.end, unrouted.end);
    return message;
  }

  /** For a routed message: holds up a handoff until it has ended, even if its caller leaves. */
  trackRouted<T>(message: Promise<T>): Promise<T> {
    const leave = this.handlers.routed.add(message);
    message.then(leave, leave);
    return message;
  }

  /** Rejects with `Abandoned` at the timeout, and sooner if the work would hold up a handoff or outlive a loss. */
  within<T>(
    timeoutMs: number,
    work: Promise<T>,
    { isStopping = false, givesWay, key, hasQueued }: WorkTerms = {},
  ): Promise<T> {
    const { slowHandlers } = this.hosting;
    const run = key === undefined ? undefined : slowHandlers.begin(this.handlers, key);
    return new Promise((resolve, reject) => {
      const end = (): Promise<void> | undefined => {
        clearTimeout(timer);
        clearInterval(watch);
        leave();
        return run && slowHandlers.end(run, hasQueued);
      };
      const abandon = (why: string): void => {
        void end();
        reject(new Abandoned(why));
      };
      const limitMs = Math.min(timeoutMs, this.timeLeftMs());
      const timer = setTimeout(() => abandon(`did not end within ${limitMs} ms`), limitMs).unref();
      const giveWay = (): void => {
        if (this.handlers.isClosing && givesWay?.()) abandon('gave way to a handoff');
      };
      const watch = givesWay && setInterval(giveWay, GIVE_WAY_MS).unref();
      const leave = (isStopping ? this.stopping : this.running).add(abandon);
      work.then(
        (result) => {
          const unholding = end();
          resolve(unholding ? unholding.then(() => result) : result);
        },
        (error: Error) => {
          void end();
          reject(error);
        },
      );
    });
  }

  /** Limits work that begins after a loss, or in an overdue handoff, when the earlier work has been abandoned already. */
  private timeLeftMs(): number {
    const { grant, overdue, movesEntities, handoffEndsAtMs } = this.handlers;
    if (grant.lost.aborted) return LOST_HANDLER_GRACE_MS;
    // The work gets half of what is left of the handoff, and moving the state gets the rest.
    return movesEntities && overdue.aborted ? Math.ceil((handoffEndsAtMs - performance.now()) / 2) : Infinity;
  }
}
