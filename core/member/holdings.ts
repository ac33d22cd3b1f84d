import type { Stamp } from '../fence/token.js';
import type { AssignedMember } from '../resource/assignments.js';
import { formatRanges } from '../resource/ranges.js';
import { Deadlines } from '../time.js';
import type { AppLink } from './app-link.js';

/** Keeps the Lease under the 256 KiB limit on annotations. The rest follow once these have moved. */
const MAX_RELEASED_PER_WRITE = 16_384;

export type LossReason = 'released' | 'timeout' | 'lease_expired' | 'revoked' | 'app_down';

export interface Grant {
  shard: number;
  epoch: number;
}

export type ShardEvent =
  | ({ type: 'acquired' } & Grant)
  | ({ type: 'releasing'; timeoutMs: number } & Grant)
  | ({ type: 'lost'; reason: LossReason } & Grant);

/** Holds up the release of one grant. `end` must be called once. */
export interface Hold {
  epoch: number;
  end: (nowMs: number) => void;
}

interface Release {
  /** The app was promised the shard until then, before the release began. */
  promisedUntilMs: number;
  /** When the app is cut off. */
  deadlineMs: number;
  /** The app is asked to let go only once the routed calls in flight have ended. */
  appAsked: boolean;
}

interface Holding extends Grant {
  sequence: number;
  /** Whether the app has been told `acquired`, and not yet `lost`. */
  announced: boolean;
  /** Routed calls in flight, and open sessions. */
  calls: number;
  release?: Release;
}

function msLeft({ deadlineMs }: Release, nowMs: number): number {
  return Math.max(0, Math.floor(deadlineMs - nowMs));
}

/** The handoff state machine: each grant is held, then releasing, then released, and never goes back. */
export class Holdings {
  private readonly active = new Map<number, Holding>();
  private readonly releasing = new Set<Holding>();
  /** The epochs let go, until the status stops listing them. */
  private readonly released = new Map<number, number>();
  private valid = false;
  /** The last look at the releases. It stands until it is due, or something that it rests on changes. */
  private scan: { dueAtMs: number; attached: boolean; streamedUntilMs: number } | undefined;

  constructor(
    private readonly app: AppLink,
    private readonly emit: (event: ShardEvent) => void,
    /** The shard has stopped admitting calls. */
    private readonly onClosing: (shard: number) => void,
  ) {}

  get isEmpty(): boolean {
    return this.active.size === 0;
  }

  acknowledgement(): { released: string; releasedAsOf: number } {
    const listed = [...this.released].slice(0, MAX_RELEASED_PER_WRITE);
    return {
      released: formatRanges(listed.map(([shard]) => shard)),
      releasedAsOf: listed.reduce((highest, [, epoch]) => Math.max(highest, epoch), 0),
    };
  }

  /** Follows the member's row. A grant that arrives while not `accepting` is released unused. */
  follow(row: AssignedMember | undefined, accepting: boolean, timeoutMs: number, nowMs: number): void {
    for (const holding of this.active.values()) {
      if (row?.grants.get(holding.shard) !== holding.epoch) this.remove(holding, 'revoked');
    }
    for (const [shard, epoch] of this.released) {
      if (row?.grants.get(shard) !== epoch) this.released.delete(shard);
    }
    for (const [shard, epoch] of row?.grants ?? []) {
      if (this.released.has(shard)) continue;
      const keep = accepting && !row?.releasing.has(shard);
      const holding = this.active.get(shard);
      if (holding && !keep) this.beginRelease(holding, timeoutMs, nowMs);
      else if (!holding && keep) this.acquire({ shard, epoch, sequence: 0, calls: 0, announced: false });
      else if (!holding) this.released.set(shard, epoch);
    }
  }

  /** A lapse suspends the grants. They resume only if the same Lease is renewed after all. */
  setValid(valid: boolean): void {
    if (valid === this.valid) return;
    this.valid = valid;
    this.scan = undefined;
    for (const holding of this.active.values()) {
      if (!valid) this.withdraw(holding, 'lease_expired');
      else if (!holding.release) this.announce(holding);
    }
  }

  /** For an app that cannot be waited for: it is told `lost`, and only its promises are waited out. */
  cutOff(nowMs: number): void {
    for (const holding of this.active.values()) {
      if (holding.announced || !holding.release) this.cutOffOne(holding, 'app_down', nowMs);
    }
  }

  /** Completes the releases that are due, and returns when the next one will be. */
  advance(nowMs: number): number {
    const { scan } = this;
    const { attached, streamedUntilMs } = this.app;
    // This runs for every call and every acknowledgement, and thousands of shards can be releasing.
    if (
      scan &&
      nowMs < scan.dueAtMs &&
      scan.attached === attached &&
      scan.streamedUntilMs === streamedUntilMs
    )
      return scan.dueAtMs;

    const deadlines = new Deadlines(nowMs);
    for (const holding of this.releasing) {
      const { promisedUntilMs = 0, deadlineMs = 0, appAsked } = holding.release ?? {};
      const isWaitedFor = holding.announced && (this.app.attached || holding.calls > 0);
      const doneMs = Math.min(deadlineMs, isWaitedFor ? Infinity : this.app.streamedUntilMs);
      if (!deadlines.reached(Math.max(promisedUntilMs, doneMs))) continue;
      if (appAsked || !holding.announced) this.finish(holding, isWaitedFor ? 'timeout' : 'released');
      else {
        // Calls outlasted the deadline, and the app was never warned: its heartbeats must run out too.
        this.cutOffOne(holding, 'timeout', nowMs);
        if (deadlines.reached(this.app.streamedUntilMs)) this.finish(holding, 'timeout');
      }
    }
    this.scan = { dueAtMs: deadlines.nextMs, attached, streamedUntilMs };
    return deadlines.nextMs;
  }

  /** The app's own word ends the wait. Returns false if the shard is held and nobody asked for it. */
  confirmReleased(shard: number, epoch: number | undefined): boolean {
    const holding = this.active.get(shard);
    if (!holding || (epoch !== undefined && epoch !== holding.epoch)) return true;
    const mayLetGo = holding.release !== undefined && (holding.release.appAsked || !holding.announced);
    if (mayLetGo) this.finish(holding, 'released');
    return mayLetGo;
  }

  /** Tokens are still stamped while releasing, so that the app can write one last time. */
  stamp(shard: number): Stamp | undefined {
    const holding = this.active.get(shard);
    return holding?.announced ? { epoch: holding.epoch, sequence: ++holding.sequence } : undefined;
  }

  /** Once the app has been asked to let go, nothing gets in. */
  admit(shard: number, joinsOthers: boolean): Hold | undefined {
    const holding = this.active.get(shard);
    if (!holding?.announced || (holding.release && (!joinsOthers || holding.release.appAsked)))
      return undefined;
    holding.calls++;
    const end = (nowMs: number): void => {
      holding.calls--;
      this.askAppWhenIdle(holding, nowMs);
    };
    return { epoch: holding.epoch, end };
  }

  keeps(shard: number): boolean {
    const holding = this.active.get(shard);
    return holding?.announced === true && !holding.release;
  }

  list(nowMs: number): { shards: Grant[]; releasing: (Grant & { timeoutMs: number })[] } {
    const announced = [...this.active.values()].filter((holding) => holding.announced);
    announced.sort((a, b) => a.shard - b.shard);
    return {
      shards: announced.filter(({ release }) => !release).map(({ shard, epoch }) => ({ shard, epoch })),
      releasing: announced.flatMap(({ shard, epoch, release }) =>
        release?.appAsked ? [{ shard, epoch, timeoutMs: msLeft(release, nowMs) }] : [],
      ),
    };
  }

  private acquire(holding: Holding): void {
    this.active.set(holding.shard, holding);
    if (this.valid) this.announce(holding);
  }

  private announce(holding: Holding): void {
    holding.announced = true;
    this.emit({ type: 'acquired', shard: holding.shard, epoch: holding.epoch });
  }

  private withdraw(holding: Holding, reason: LossReason): void {
    if (holding.announced) this.emit({ type: 'lost', shard: holding.shard, epoch: holding.epoch, reason });
    holding.announced = false;
  }

  private cutOffOne(holding: Holding, reason: LossReason, nowMs: number): void {
    this.scan = undefined;
    this.withdraw(holding, reason);
    this.beginRelease(holding, 0, nowMs);
    if (holding.release) holding.release.deadlineMs = Math.max(nowMs, this.app.streamedUntilMs);
  }

  private beginRelease(holding: Holding, timeoutMs: number, nowMs: number): void {
    if (holding.release) return;
    holding.release = {
      promisedUntilMs: this.app.polledUntilMs,
      deadlineMs: Math.max(nowMs + timeoutMs, this.app.streamedUntilMs),
      appAsked: false,
    };
    this.releasing.add(holding);
    this.scan = undefined;
    this.onClosing(holding.shard);
    this.askAppWhenIdle(holding, nowMs);
  }

  private askAppWhenIdle({ shard, epoch, calls, announced, release }: Holding, nowMs: number): void {
    if (!release || release.appAsked || !announced || calls > 0) return;
    this.scan = undefined;
    release.appAsked = true;
    release.deadlineMs = Math.max(release.deadlineMs, this.app.streamedUntilMs);
    this.emit({ type: 'releasing', shard, epoch, timeoutMs: msLeft(release, nowMs) });
  }

  private finish(holding: Holding, reason: LossReason): void {
    this.remove(holding, reason);
    this.released.set(holding.shard, holding.epoch);
  }

  private remove(holding: Holding, reason: LossReason): void {
    this.withdraw(holding, reason);
    this.active.delete(holding.shard);
    this.releasing.delete(holding);
  }
}
