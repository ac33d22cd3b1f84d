// The sidecar sees no message that comes in a batch or from this process, and no alarm. So the SDK holds the key of a
// handler that turns out to be slow, and its shard then stays in service for it as for a routed call.
import { Bag, type Slot } from '../../core/data/bag.js';
import { MAX_HANDLER_HOLDS } from '../../core/limits.js';
import { LONG_WORK_MS } from '../../core/member/work.js';
import { outsideCalls } from '../../runtime/outside-calls.js';
import { ShardSetError } from '../error.js';
import type { GrantHandlers } from '../grant-handlers.js';
import type { SidecarHttp } from '../http.js';
import { briefly, RenewedHold } from './renewed-hold.js';

/** Together, so that a handler is held within its first second. */
const SLOW_MS = 750;
const SWEEP_EVERY_MS = 250;
/** By then, a slow handler that was queued behind the one which has ended has a hold of its own. */
const LINGER_MS = 1500;
const RETRY_AFTER_MS = 1000;
/** How long a sidecar that has no holds is not asked again. It may be upgraded under a running app. */
const NO_HOLDS_MS = 60_000;

/** One hold, from when it is asked for. */
interface SharedHold {
  key: string;
  users: number;
  /** Resolves to nothing if the sidecar has refused it. */
  taking: Promise<RenewedHold | undefined>;
  isLost: boolean;
  /** Its own handler has ended. */
  isLingering?: boolean;
}

/** A handler that is running. */
export interface HandlerRun {
  handlers: GrantHandlers;
  key: string;
  sinceMs: number;
  holdAtMs: number;
  hold: SharedHold | undefined;
}

/** Makes slow handlers long work. A fast one costs only its place in a list, which one timer goes through. */
export class SlowHandlers {
  private readonly running = new Bag<HandlerRun>();
  /** A grant with no holds has no entry. */
  private readonly holds = new Map<GrantHandlers, Set<SharedHold>>();
  private holdCount = 0;
  private sweeper: NodeJS.Timeout | undefined;
  private noHoldsUntilMs = -Infinity;

  constructor(private readonly http: SidecarHttp) {}

  begin(handlers: GrantHandlers, key: string): Slot<HandlerRun> {
    const sinceMs = performance.now();
    this.sweeper ??= outsideCalls(() => setInterval(() => this.sweep(), SWEEP_EVERY_MS).unref());
    return this.running.place({ handlers, key, sinceMs, holdAtMs: sinceMs + SLOW_MS, hold: undefined });
  }

  /**
   * A shard that has waited for the handler shuts when its hold ends, and would trap a slow one that began just then. So the
   * reply is to wait for the promise, if there is one, and a long handler's hold lingers for the messages queued behind it.
   */
  end(slot: Slot<HandlerRun>, hasQueued?: () => boolean): Promise<void> | undefined {
    const run = slot.item;
    const { handlers, sinceMs, hold } = run;
    slot.leave();
    if (!hold) return undefined;
    run.hold = undefined;
    const lingers = performance.now() - sinceMs >= LONG_WORK_MS && !handlers.isClosing && hasQueued?.();
    if (!lingers) return this.leave(handlers, hold);
    hold.isLingering = true;
    setTimeout(() => void this.leave(handlers, hold), LINGER_MS).unref();
    return undefined;
  }

  private sweep(): void {
    const nowMs = performance.now();
    if (this.running.size === 0) {
      clearInterval(this.sweeper);
      this.sweeper = undefined;
    }
    if (nowMs < this.noHoldsUntilMs) return;
    for (const run of this.running.items) {
      const { handlers, holdAtMs, hold } = run;
      // A shard that has shut waits for its handlers anyway.
      if (nowMs < holdAtMs || hold?.isLost === false || handlers.isClosing || handlers.signal.aborted)
        continue;
      if (hold) void this.leave(handlers, hold);
      run.hold = this.holdFor(run, nowMs);
      if (!run.hold) continue;
      run.hold.users++;
      run.holdAtMs = nowMs + RETRY_AFTER_MS;
    }
  }

  private holdFor({ handlers, key, sinceMs }: HandlerRun, nowMs: number): SharedHold | undefined {
    const others = [...(this.holds.get(handlers) ?? [])].filter(({ isLost }) => !isLost);
    // The app's own holds need room too, and one is enough to keep the shard.
    const shared = this.holdCount >= MAX_HANDLER_HOLDS ? others.at(-1) : undefined;
    // The sidecar cannot pause holds that share or overlap on a key, so a flow of them would keep the shard for good.
    const overlaps = shared !== undefined || others.some((other) => other.key === key && !other.isLingering);
    if (overlaps && nowMs - sinceMs < LONG_WORK_MS) return undefined;
    return shared ?? this.take(handlers, key);
  }

  private take(handlers: GrantHandlers, key: string): SharedHold {
    const onLost = (): void => {
      hold.isLost = true;
    };
    const onTaken = (taken: RenewedHold): RenewedHold => {
      taken.signal.addEventListener('abort', onLost);
      return taken;
    };
    // The handler goes on as it would have without a hold, so this is no error of the app's.
    const onRefused = (error: unknown): undefined => {
      if (error instanceof ShardSetError && error.code === 'not_found')
        this.noHoldsUntilMs = performance.now() + NO_HOLDS_MS;
      onLost();
    };
    const taking = RenewedHold.take(this.http, key).then(onTaken, onRefused);
    const hold: SharedHold = { key, users: 0, taking, isLost: false };
    this.holds.set(handlers, (this.holds.get(handlers) ?? new Set()).add(hold));
    this.holdCount++;
    return hold;
  }

  /** Resolves once the sidecar has heard of it, or very soon. */
  private leave(handlers: GrantHandlers, hold: SharedHold): Promise<void> | undefined {
    hold.users--;
    if (hold.users > 0) return undefined;
    const others = this.holds.get(handlers);
    if (others?.delete(hold) && others.size === 0) this.holds.delete(handlers);
    this.holdCount--;
    return briefly(hold.taking.then((taken) => taken?.end()));
  }
}
