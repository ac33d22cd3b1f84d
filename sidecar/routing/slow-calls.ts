import type { KeyedMutex, Waiter } from '../../runtime/keyed-mutex.js';
import type { Warn } from '../../runtime/throttle.js';

/** Ten seconds in which nothing has moved. */
const BLOCKING_BYTES_PER_MS = 0.4;

/** What is needed of a `Call`. */
export interface SlowCall {
  readonly key: string | undefined;
  readonly request: {
    readonly isFromIngress: boolean;
    readonly pace: { bytesPerMs: number; isSlow: boolean } | undefined;
  };
  /** The turns that it has in an ordered set: one as it is sent, and one as it is delivered. */
  turns: Set<{ mutex: KeyedMutex; name: string }> | undefined;
  /** Gives its room back at once, and ends it. */
  evict(): void;
}

/** Takes a key's turn, which a slow caller keeps only while nobody waits for it. Returns the function that ends it. */
export async function takeTurn(
  mutex: KeyedMutex,
  name: string,
  call: SlowCall,
  waiter: Waiter,
): Promise<() => void> {
  const unlock = await mutex.take(name, waiter);
  if (!call.request.isFromIngress) return unlock;
  const turn = { mutex, name };
  call.turns ??= new Set();
  call.turns.add(turn);
  return () => {
    call.turns?.delete(turn);
    unlock();
  };
}

const paceOf = ({ request }: SlowCall): number => request.pace?.bytesPerMs ?? Infinity;

/** The calls from front doors whose callers are slow to send or to read. They go on until another call needs their place. */
export class SlowCalls {
  private readonly calls = new Set<SlowCall>();
  /** The slowest last. Sorted when it is needed, and at most once for each round of samples. */
  private inOrder: SlowCall[] | undefined;

  constructor(private readonly warn: Warn) {}

  /** For each sample at which the call is slow. */
  note(call: SlowCall): void {
    this.calls.add(call);
    this.inOrder = undefined;
    if (paceOf(call) > BLOCKING_BYTES_PER_MS) return;
    if ([...(call.turns ?? [])].some(({ mutex, name }) => mutex.hasWaiters(name)))
      this.evict(call, "it had its key's turn, and others were waiting");
  }

  forget(call: SlowCall): void {
    if (this.calls.size === 0) return;
    this.calls.delete(call);
    if (this.calls.size === 0) this.inOrder = undefined;
  }

  /** Returns whether there was one. Given a key, it ends only a call for that key. */
  evictSlowest(key?: string): boolean {
    this.inOrder ??= [...this.calls].sort((a, b) => paceOf(b) - paceOf(a));
    const slowest = this.inOrder.findLast(
      (call) => (key === undefined || call.key === key) && call.request.pace?.isSlow && this.calls.has(call),
    );
    if (slowest) this.evict(slowest, 'another call needed its room');
    return slowest !== undefined;
  }

  private evict(call: SlowCall, reason: string): void {
    this.warn({}, `closing a request whose caller is slow to send or to read: ${reason}`);
    this.forget(call);
    call.evict();
  }
}
