import { isShardHandler, parseLink, type Chain } from '../routing/chain.js';

/** How long a call that was in flight when the release began may take before it counts as stalled. */
const GRACE_MS = 500;
/** A call that gets in later than this share of the handoff's time might be cut off by its deadline. */
const GUESSING_SHARE = 1 / 3;
/** How long a probe's key counts as awaited: until well after the next probe is due. */
const AWAITED_MS = 1500;
const MAX_AWAITED_KEYS = 1024;

/** A call that a handler makes while it serves another. */
export interface NestedCall {
  /** With the links of the calls that are queued behind it at its sender, since they wait for it as its own callers do. */
  chain: Chain;
  /**
   * `message`: the app queues it, and refuses it once it has let the shard go. `probe`: no work, but the information
   * that the chain's calls are queued behind its last link.
   */
  kind: 'plain' | 'message' | 'probe';
}

/** What may get work into a shard that is shut: the session that it is part of, the work that it prolongs, or its callers. */
export type Joins = 'session' | 'hold' | NestedCall;

/**
 * Whether a shard that has paused admits a nested call. It takes those of its own calls in flight. Of two moving shards that
 * call each other, the higher takes the lower's too, so that one of them falls quiet and neither waits for the other.
 */
export function passesPause(shard: number, call: NestedCall, isMoving: (shard: number) => boolean): boolean {
  if (call.kind === 'probe') return true;
  return call.chain.some((link) => {
    const caller = isShardHandler(link) ? undefined : parseLink(link).shard;
    return caller !== undefined && (caller === shard || (caller < shard && isMoving(caller)));
  });
}

/** How far a shard's release is known to have got. Only its own pod can know that the app was `asked` to let go. */
export type StageOf = (shard: number) => 'kept' | 'closing' | 'asked';

/**
 * Decides which nested calls a releasing shard still admits. Refusing one that a call in flight needs would
 * deadlock the handoff, and admitting all would let steady traffic hold the shard until its deadline.
 */
export class ReleaseGate {
  /** The app is asked to let go only once the routed calls in flight have ended. */
  isAppAsked = false;
  /** The calls in flight that came through this gate, oldest first. */
  private readonly admitted = new Set<{ atMs: number }>();
  /** By key hash: until when a call in flight is known to be queued behind that key's handler. */
  private readonly awaited = new Map<string, number>();

  constructor(
    private readonly shard: number,
    private readonly startedAtMs: number,
    private readonly timeoutMs: number,
  ) {}

  /** Whether work that a release waits for, on any pod, is known to wait for this call. */
  isNeeded({ chain, kind }: NestedCall, stageOf: StageOf, nowMs: number): boolean {
    const holdsUpRelease = chain.some((link) => this.holdsUp(link, stageOf));
    const keyHashes = chain.map((link) => parseLink(link).keyHash);
    if (kind !== 'probe')
      return holdsUpRelease || keyHashes.some((keyHash) => nowMs < (this.awaited.get(keyHash) ?? -Infinity));
    if (this.awaited.size >= MAX_AWAITED_KEYS) this.awaited.clear();
    if (holdsUpRelease) this.awaited.set(keyHashes.at(-1) ?? '', nowMs + AWAITED_MS);
    return true;
  }

  /** From now on, the release waits for the app's shard handlers and stop hooks. */
  onAppAsked(): void {
    this.isAppAsked = true;
    this.awaited.clear();
  }

  /**
   * Whether a call in flight may be waiting in a way that no chain shows, as for a lock in the app. The later a
   * call got in, the more time it has, so calls that are merely slow soon stop opening the gate.
   */
  isStalled(inFlight: number, nowMs: number): boolean {
    const [oldest] = inFlight > this.admitted.size ? [] : this.admitted;
    const elapsedMs = nowMs - this.startedAtMs;
    const lateByMs = oldest ? oldest.atMs - this.startedAtMs : 0;
    return elapsedMs > 2 * lateByMs + GRACE_MS && elapsedMs < this.timeoutMs * GUESSING_SHARE;
  }

  /** Returns the function to call when the call has ended. */
  enter(atMs: number): () => void {
    const entry = { atMs };
    this.admitted.add(entry);
    return () => void this.admitted.delete(entry);
  }

  /**
   * Whether a release is waiting for the work that the link stands for. A shard handler counts only once the app has been
   * asked to let its shard or this one go. Until then it does not know to stop, and its calls would never end. Another
   * shard's call counts only until this shard's app is asked. After that it can wait for the next owner, and it might lead
   * to a plain call, which this shard no longer takes.
   */
  private holdsUp(link: string, stageOf: StageOf): boolean {
    const { shard } = parseLink(link);
    const stage = shard === undefined ? 'kept' : stageOf(shard);
    if (stage === 'kept') return false;
    return isShardHandler(link)
      ? this.isAppAsked || stage === 'asked'
      : !this.isAppAsked || shard === this.shard;
  }
}
