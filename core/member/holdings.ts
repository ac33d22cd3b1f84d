import type { Stamp } from '../fence/token.js';
import type { AssignedMember } from '../resource/assignments.js';
import { formatRanges } from '../resource/ranges.js';
import { isLeaving } from '../resource/status.js';
import { Deadlines } from '../time/deadlines.js';
import type { AppLink } from './app-link.js';
import type { Grant, LossReason, ShardEvent } from './grant.js';
import { msLeft, type Hold, type Holding, type Release } from './holding.js';
import { QuietWaits, workEndsAtMs } from './quiet-waits.js';
import type { MemberRecord } from './record.js';
import { passesPause, ReleaseGate, type Joins, type StageOf } from './release-gate.js';
import { MAX_OFFERS_PER_WRITE, SLOW_RELEASE_MS } from './release-queue.js';
import type { Handover, Transfers } from './transfers.js';
import { reportWaits, type ReportedWait, type WaitingMove, type WaitStage } from './wait-report.js';
import { EVERY_KEY, WorkTable, type Work } from './work.js';

/** Keeps the Lease under the 256 KiB limit on annotations. The rest follow once these have moved. */
const MAX_RELEASED_PER_WRITE = 16_384;
/** And so does this, for the shards that have long work. */
const MAX_BUSY_PER_WRITE = 4096;

/** None of these may change the member. */
export interface HoldingsHooks {
  onShardEvent: (event: ShardEvent) => void;
  /** The shard has begun or ceased to wait for a quiet moment, or to pause for one, or its wait has turned long. */
  onWaitChanged: (shard: number) => void;
  /** The shard has stopped admitting calls. The work that is still in it must end by that time. */
  onClosing: (shard: number, workEndsAtMs: number) => void;
}

/** What the member and its set want of the grants in its row. */
export interface Orders {
  /** Otherwise every shard is to go, and a grant that arrives is released unused. */
  isAccepting: boolean;
  /** `status.postponed`. */
  postponed: ReadonlySet<number>;
  timeoutMs: number;
}

/** The handoff state machine: each grant is starting, then held, then releasing, then released, and never goes back. */
export class Holdings {
  private readonly active = new Map<number, Holding>();
  private readonly releasing = new Set<Holding>();
  private readonly work = new WorkTable();
  readonly waits = new QuietWaits(this.work, (shard) => this.hooks.onWaitChanged(shard));
  /** The waits and releases that began less than `SLOW_RELEASE_MS` ago, and when, oldest first. */
  private readonly recent = new Map<Holding, number>();
  /** None of them gets that old before this. */
  private nextSlowAtMs = Infinity;
  /** The epochs let go, until the status stops listing them. */
  private readonly released = new Map<number, number>();
  /** Those of them that were never acted for, and have an earlier owner's offer to pass on. */
  private readonly unused = new Set<number>();
  /** The grants that a restart of the app has ended, by shard, until the status stops listing them. */
  private readonly restarted = new Map<number, number>();
  private valid = false;
  /** The result of the last pass over the releases. It is reused until `dueAtMs`, unless a release or the app changes. */
  private scan: { dueAtMs: number; version: number; streamedUntilMs: number } | undefined;

  constructor(
    private readonly app: AppLink,
    private readonly transfers: Transfers,
    private readonly hooks: HoldingsHooks,
    /** Whether the status has any member releasing the shard. */
    private readonly isMoving: (shard: number) => boolean,
  ) {}

  get isEmpty(): boolean {
    return this.active.size === 0;
  }

  /** The `withheld` shards are left for a later write. */
  acknowledgement(
    withheld: ReadonlySet<number>,
  ): Pick<MemberRecord, 'released' | 'releasedAsOf' | 'unused' | 'appRestarted'> {
    const sharesRoom = this.transfers.offerCount + this.unused.size > 0;
    const listed = [...this.released]
      .filter(([shard]) => !withheld.has(shard))
      .slice(0, sharesRoom ? MAX_OFFERS_PER_WRITE : MAX_RELEASED_PER_WRITE);
    const shards = listed.map(([shard]) => shard);
    return {
      released: formatRanges(shards),
      unused: formatRanges(shards.filter((shard) => this.unused.has(shard))) || undefined,
      releasedAsOf: listed.reduce((highest, [, epoch]) => Math.max(highest, epoch), 0),
      appRestarted: shards.some((shard) => this.restarted.has(shard)) || undefined,
    };
  }

  /** For the Lease: the shards that have long work, and those of them that are to move. */
  busyReport(nowMs: number): Pick<MemberRecord, 'busy' | 'postponed'> {
    const postponed = this.waits.postponed.slice(0, MAX_BUSY_PER_WRITE);
    const busy = new Set([...postponed, ...this.busyShards(nowMs)]);
    return {
      busy: formatRanges([...busy].slice(0, MAX_BUSY_PER_WRITE)) || undefined,
      postponed: formatRanges(postponed) || undefined,
    };
  }

  get hasMoves(): boolean {
    return this.releasing.size > 0 || !this.waits.isEmpty || !this.transfers.queue.isEmpty;
  }

  /** For the Lease: what each move is waiting for. */
  waitReport(nowMs: number): ReportedWait[] | undefined {
    if (!this.hasMoves) return undefined;
    const moves: WaitingMove[] = [];
    const graceEndsAtMs = this.waits.grace?.deadlineMs ?? Infinity;
    for (const holding of this.active.values()) {
      const { shard, move, release } = holding;
      const sinceMs = move?.sinceMs ?? release?.begunAtMs;
      const deadlineMs = Math.min((release ?? move)?.deadlineMs ?? Infinity, graceEndsAtMs);
      if (sinceMs !== undefined) moves.push({ shard, sinceMs, deadlineMs, stage: this.waitStage(holding) });
    }
    return reportWaits(moves, this.work, nowMs);
  }

  private waitStage({ isStarting, announced, calls, release }: Holding): WaitStage {
    if (!release) return isStarting ? 'start' : 'turn';
    if (!announced) return 'promise';
    if (calls > 0) return 'closing';
    if (!release.gate.isAppAsked) return 'app_calls';
    return this.app.attached && !this.isConfirmed(release) ? 'app' : 'promise';
  }

  /** Those that are kept, and have long work. */
  busyShards(nowMs: number): number[] {
    return this.work.busyShards(nowMs).filter((shard) => this.keeps(shard));
  }

  follow(
    row: AssignedMember | undefined,
    { isAccepting, postponed, timeoutMs }: Orders,
    nowMs: number,
  ): void {
    for (const holding of this.active.values()) {
      if (row?.grants.get(holding.shard) !== holding.epoch) this.revoke(holding);
    }
    for (const [shard, epoch] of this.released) {
      if (row?.grants.get(shard) === epoch) continue;
      this.released.delete(shard);
      this.unused.delete(shard);
    }
    for (const [shard, epoch] of this.restarted)
      if (row?.grants.get(shard) !== epoch) this.restarted.delete(shard);
    for (const [shard, epoch] of row?.grants ?? []) {
      if (this.released.has(shard)) continue;
      const isMarked = row?.releasing.has(shard) === true;
      const keep = isAccepting && !isMarked && !postponed.has(shard);
      const hasDeadline = !isAccepting || (isMarked && isLeaving(row.state));
      const holding = this.active.get(shard);
      if (!holding && keep) this.acquire({ shard, epoch }, nowMs);
      else if (!holding) this.releaseUnused({ shard, epoch });
      else if (keep) this.callMoveOff(holding);
      else this.orderMove(holding, hasDeadline ? nowMs + timeoutMs : Infinity, timeoutMs, nowMs);
    }
  }

  /** Returns false if the grant has ended meanwhile. */
  started({ shard, epoch }: Grant): boolean {
    const holding = this.active.get(shard);
    if (holding?.epoch !== epoch || !holding.isStarting || holding.release) return false;
    holding.isStarting = false;
    holding.appExits = this.app.exits;
    holding.appInterruptions = this.app.interruptions;
    if (this.valid) this.announce(holding);
    return true;
  }

  /** A lapse suspends the grants. They resume only if the same Lease is renewed after all. */
  setValid(valid: boolean): void {
    if (valid === this.valid) return;
    this.valid = valid;
    if (!valid && this.app.attached) this.app.interruptions++;
    this.scan = undefined;
    for (const holding of this.active.values()) {
      if (!valid) this.withdraw(holding, 'lease_expired');
      else if (!holding.release && !holding.isStarting) this.announce(holding);
    }
  }

  /** For an app that cannot be waited for: it is told `lost`, and only its promises are waited out. */
  cutOff(nowMs: number): void {
    for (const holding of this.active.values()) {
      if (holding.announced || !holding.release) this.cutOffOne(holding, 'app_down', nowMs);
    }
  }

  /**
   * Ends the grants of the app's last process. They are released and not cut off, since a call in flight may have
   * waited in the port's backlog, and the new process can still answer or refuse it.
   */
  onAppRestarted(timeoutMs: number, nowMs: number): void {
    for (const holding of this.active.values()) {
      const { shard, epoch, isStarting, release, move } = holding;
      // A cold start has nothing to lose. A warm one begins again, while its last owner still offers the state.
      if (release || (isStarting && !this.transfers.hasSource(shard))) continue;
      this.restarted.set(shard, epoch);
      holding.move = { sinceMs: move?.sinceMs ?? nowMs, deadlineMs: move?.deadlineMs ?? Infinity, timeoutMs };
      if (isStarting) this.finish(holding, 'released', nowMs);
      else this.beginOrderedRelease(holding, nowMs);
    }
  }

  /** Begins and completes the releases that are due, and returns when the next one will be. */
  advance(nowMs: number): number {
    const { waits } = this;
    const { queue } = this.transfers;
    for (const shard of waits.takeDue(nowMs)) this.beginOrderedRelease(this.active.get(shard), nowMs);
    if (queue.isEmpty) return Math.min(this.completeReleases(nowMs), waits.dueAtMs);
    for (const shard of queue.takeDue(this.moving(nowMs).count, nowMs)) {
      const holding = this.active.get(shard);
      if (holding?.isStarting) this.finish(holding, 'released', nowMs);
      else if (holding) this.releaseWhenQuiet(holding, nowMs);
    }
    const dueAtMs = this.completeReleases(nowMs);
    const { count, untilMs } = this.moving(nowMs);
    return Math.min(dueAtMs, waits.dueAtMs, untilMs, queue.dueAtMs(count, nowMs));
  }

  /** How many shards' state is on its way or about to be, and when the next of their releases turns slow. */
  private moving(nowMs: number): { count: number; untilMs: number } {
    if (nowMs >= this.nextSlowAtMs) {
      const deadlines = new Deadlines(nowMs);
      for (const [holding, sinceMs] of this.recent) {
        if (!deadlines.passedOrSchedule(sinceMs + SLOW_RELEASE_MS)) break;
        this.recent.delete(holding);
      }
      this.nextSlowAtMs = deadlines.nextMs;
    }
    return { count: this.transfers.movingCount + this.recent.size, untilMs: this.nextSlowAtMs };
  }

  private completeReleases(nowMs: number): number {
    const { scan } = this;
    const { version, streamedUntilMs } = this.app;
    // This runs for every call and every acknowledgement, and thousands of shards can be releasing.
    if (scan && nowMs < scan.dueAtMs && scan.version === version && scan.streamedUntilMs === streamedUntilMs)
      return scan.dueAtMs;

    const deadlines = new Deadlines(nowMs);
    for (const holding of this.releasing) {
      this.askAppWhenIdle(holding, nowMs);
      if (this.hasLetGo(holding) && deadlines.passedOrSchedule(this.app.detachedUntilMs)) {
        this.finish(holding, 'released', nowMs);
        continue;
      }
      const { promisedUntilMs = 0, deadlineMs = 0, gate } = holding.release ?? {};
      const isWaitedFor = holding.announced && (this.app.attached || holding.calls > 0);
      const doneMs = Math.min(deadlineMs, isWaitedFor ? Infinity : this.app.streamedUntilMs);
      if (!deadlines.passedOrSchedule(Math.max(promisedUntilMs, doneMs))) continue;
      if (gate?.isAppAsked || !holding.announced)
        this.finish(holding, isWaitedFor ? 'timeout' : 'released', nowMs);
      else {
        // Calls outlasted the deadline, and the app was never warned: its heartbeats must run out too.
        this.cutOffOne(holding, 'timeout', nowMs);
        if (deadlines.passedOrSchedule(this.app.streamedUntilMs)) this.finish(holding, 'timeout', nowMs);
      }
    }
    this.scan = { dueAtMs: deadlines.nextMs, version, streamedUntilMs };
    return deadlines.nextMs;
  }

  /** The app says that it has let the shard go. Returns false if the shard is held and nobody asked for it. */
  confirmReleased(
    { shard, epoch }: Partial<Grant> & { shard: number },
    client: string | undefined,
    nowMs: number,
  ): boolean {
    const holding = this.active.get(shard);
    if (!holding || (epoch !== undefined && epoch !== holding.epoch)) return true;
    const { release } = holding;
    if (!release || (holding.announced && !release.gate.isAppAsked)) return false;
    release.confirmedBy.add(client !== undefined && this.app.clients.has(client) ? client : undefined);
    this.finishIfLetGo(holding, nowMs);
    return true;
  }

  /** The client's own calls in flight have ended, and it starts no more. */
  confirmIdle({ shard, epoch }: Grant, client: string, nowMs: number): void {
    const holding = this.active.get(shard);
    if (holding?.epoch === epoch && holding.release?.busyClients.delete(client))
      this.askAppWhenIdle(holding, nowMs);
  }

  /** Tokens are still stamped while releasing, so that the app can write one last time. */
  stamp(shard: number): Stamp | undefined {
    const holding = this.active.get(shard);
    return holding?.announced ? { epoch: holding.epoch, sequence: ++holding.sequence } : undefined;
  }

  /** Begins a piece of work in the shard, unless the shard is shut to it. */
  admit(shard: number, nowMs: number, joins?: Joins, key?: string): Hold | undefined {
    const holding = this.active.get(shard);
    if (!holding?.announced || this.mustWait(shard, joins, key)) return undefined;
    const { release } = holding;
    if (release && !this.passesGate(holding, release, nowMs, joins, key)) return undefined;
    const isProbe = typeof joins === 'object' && joins.kind === 'probe';
    holding.calls++;
    if (release && typeof joins !== 'string' && !isProbe) release.mustAskAgain = true;
    const leaveGate = release?.gate.enter(nowMs);
    const work = isProbe ? undefined : this.work.begin(shard, key, nowMs);
    const endWork = (endMs: number): void => this.endWork(holding, work, endMs);
    const end = (endMs: number, busyForMs = 0): void => {
      if (busyForMs > 0) holding.tornUntilMs = Math.max(holding.tornUntilMs, endMs + busyForMs);
      holding.calls--;
      leaveGate?.();
      endWork(endMs);
      this.askAppWhenIdle(holding, endMs);
      this.finishIfLetGo(holding, endMs);
    };
    return { epoch: holding.epoch, work, end, endWork };
  }

  /** Whether the shard has paused, and the work in it does not need this. */
  mustWait(shard: number, joins: Joins | undefined, key: string | undefined): boolean {
    if (!this.waits.isPaused(shard) || joins === 'session') return false;
    // Sessions that were used lately will not end within a pause, and a call that waited could not renew them.
    if (this.work.has(shard, EVERY_KEY, Infinity)) return false;
    if (joins === 'hold') return !this.work.has(shard, key, Infinity);
    const isMoving = (other: number): boolean =>
      this.workEndsAtMs(other) !== undefined || this.isMoving(other);
    return !joins || !passesPause(shard, joins, isMoving);
  }

  /** Whether the shard is kept, or is being released and still takes calls for this key. */
  takes(shard: number, key: string): boolean {
    const holding = this.active.get(shard);
    if (!holding?.announced) return false;
    // Later work does not count, or a steady flow of calls for one key would hold the shard until its deadline.
    return !holding.release || this.work.has(shard, key, holding.release.begunAtMs);
  }

  /** Nothing if the shard is to stay. Otherwise when its work will be cut, which is never unless the pod is leaving. */
  workEndsAtMs(shard: number): number | undefined {
    const { move, release } = this.active.get(shard) ?? {};
    return release?.workEndsAtMs ?? (move && workEndsAtMs(move.deadlineMs, move.timeoutMs));
  }

  holds(shard: number): boolean {
    return this.active.get(shard)?.announced === true;
  }

  has(shard: number): boolean {
    return this.active.has(shard);
  }

  isStarting(shard: number): boolean {
    return this.active.get(shard)?.isStarting === true;
  }

  anyKept(): number | undefined {
    for (const shard of this.active.keys())
      if (this.keeps(shard) && !this.waits.isPaused(shard)) return shard;
    return undefined;
  }

  keeps(shard: number): boolean {
    const holding = this.active.get(shard);
    return holding?.announced === true && !holding.release;
  }

  list(nowMs: number): { shards: Grant[]; releasing: (Grant & { timeoutMs: number; transfer?: true })[] } {
    const announced = [...this.active.values()].filter((holding) => holding.announced);
    announced.sort((a, b) => a.shard - b.shard);
    return {
      shards: announced.filter(({ release }) => !release).map(({ shard, epoch }) => ({ shard, epoch })),
      releasing: announced.flatMap(({ shard, epoch, release }) =>
        release?.gate.isAppAsked ? [{ shard, epoch, ...this.termsOf(release, nowMs) }] : [],
      ),
    };
  }

  private termsOf(release: Release, nowMs: number): { timeoutMs: number; transfer?: true } {
    return { timeoutMs: msLeft(release, nowMs), ...(this.transfers.settings && { transfer: true }) };
  }

  private acquire(grant: Grant, nowMs: number): void {
    const isStarting = this.transfers.begin(grant, nowMs);
    const holding: Holding = {
      shard: grant.shard,
      epoch: grant.epoch,
      sequence: 0,
      calls: 0,
      announced: false,
      isStarting,
      appExits: this.app.exits,
      appInterruptions: this.app.interruptions,
      tornUntilMs: 0,
      move: undefined,
      release: undefined,
    };
    this.active.set(grant.shard, holding);
    if (this.valid && !isStarting) this.announce(holding);
  }

  private announce(holding: Holding): void {
    holding.announced = true;
    this.hooks.onShardEvent({ type: 'acquired', shard: holding.shard, epoch: holding.epoch });
  }

  private withdraw(holding: Holding, reason: LossReason): void {
    if (holding.announced)
      this.hooks.onShardEvent({ type: 'lost', shard: holding.shard, epoch: holding.epoch, reason });
    holding.announced = false;
  }

  private cutOffOne(holding: Holding, reason: LossReason, nowMs: number): void {
    this.scan = undefined;
    this.withdraw(holding, reason);
    this.beginRelease(holding, 0, nowMs, nowMs);
    if (holding.release) holding.release.deadlineMs = Math.max(nowMs, this.app.streamedUntilMs);
  }

  private orderMove(holding: Holding, deadlineMs: number, timeoutMs: number, nowMs: number): void {
    const { shard, isStarting, release, move } = holding;
    if (isStarting && (release || !this.transfers.defer(shard, nowMs, true)))
      return this.finish(holding, 'released', nowMs);
    if (release) return;
    // A deadline stands from when it was first set, until the pod is no longer leaving.
    if (move && deadlineMs !== Infinity) deadlineMs = Math.min(deadlineMs, move.deadlineMs);
    holding.move = { sinceMs: move?.sinceMs ?? nowMs, deadlineMs, timeoutMs };
    if (isStarting) return;
    if (!holding.announced || this.app.health !== 'up') this.beginOrderedRelease(holding, nowMs);
    else if (this.waits.has(shard) || !this.transfers.defer(shard, nowMs))
      this.releaseWhenQuiet(holding, nowMs);
  }

  /** A release that has begun goes on. */
  private callMoveOff(holding: Holding): void {
    if (!holding.move || holding.release) return;
    holding.move = undefined;
    this.transfers.queue.delete(holding.shard);
    this.waits.delete(holding.shard);
    this.recent.delete(holding);
  }

  private releaseWhenQuiet(holding: Holding, nowMs: number): void {
    const { shard, move, release } = holding;
    if (!move || release) return;
    const isNew = !this.waits.has(shard);
    if (this.waits.wait(shard, move.deadlineMs, move.timeoutMs, nowMs))
      this.beginOrderedRelease(holding, nowMs);
    else if (isNew && !this.waits.isLong(shard)) this.countAsMoving(holding, nowMs);
  }

  private endWork(holding: Holding, work: Work | undefined, nowMs: number): void {
    if (work && this.work.end(work, nowMs) && this.waits.onWorkEnded(work, nowMs))
      this.beginOrderedRelease(holding, nowMs);
  }

  private countAsMoving(holding: Holding, nowMs: number): void {
    this.recent.delete(holding);
    this.recent.set(holding, nowMs);
    this.nextSlowAtMs = Math.min(this.nextSlowAtMs, nowMs + SLOW_RELEASE_MS);
  }

  /** A move with no deadline has the whole of the handoff's time from here. */
  private beginOrderedRelease(holding: Holding | undefined, nowMs: number): void {
    if (!holding?.move) return;
    const { timeoutMs } = holding.move;
    const deadlineMs = Math.min(holding.move.deadlineMs, nowMs + timeoutMs);
    this.beginRelease(holding, Math.max(0, deadlineMs - nowMs), workEndsAtMs(deadlineMs, timeoutMs), nowMs);
  }

  private beginRelease(holding: Holding, timeoutMs: number, workEndsAtMs: number, nowMs: number): void {
    if (holding.release) return;
    holding.release = {
      begunAtMs: nowMs,
      workEndsAtMs,
      promisedUntilMs: this.app.polledUntilMs,
      deadlineMs: Math.max(nowMs + timeoutMs, this.app.streamedUntilMs),
      gate: new ReleaseGate(holding.shard, nowMs, timeoutMs),
      busyClients: new Set(),
      mustAskAgain: false,
      confirmedBy: new Set(),
    };
    this.releasing.add(holding);
    this.countAsMoving(holding, nowMs);
    this.scan = undefined;
    this.hooks.onClosing(holding.shard, workEndsAtMs);
    this.waits.delete(holding.shard);
    this.tellClosing(holding, holding.release, nowMs);
    this.askAppWhenIdle(holding, nowMs);
  }

  /** Returns whether there is a named stream to tell. */
  private tellClosing({ shard, epoch, calls, announced }: Holding, release: Release, nowMs: number): boolean {
    release.busyClients = new Set(this.app.clients);
    release.mustAskAgain = calls > 0;
    if (!announced || release.busyClients.size === 0) return false;
    this.hooks.onShardEvent({ type: 'closing', shard, epoch, ...this.termsOf(release, nowMs) });
    return true;
  }

  private askAppWhenIdle(holding: Holding, nowMs: number): void {
    const { shard, epoch, calls, announced, release } = holding;
    if (!release || release.gate.isAppAsked || !announced || calls + this.busyClients(release) > 0) return;
    if (release.mustAskAgain && this.tellClosing(holding, release, nowMs)) return;
    this.scan = undefined;
    release.gate.onAppAsked();
    release.deadlineMs = Math.max(release.deadlineMs, this.app.streamedUntilMs);
    this.hooks.onShardEvent({ type: 'releasing', shard, epoch, ...this.termsOf(release, nowMs) });
  }

  private busyClients({ busyClients }: Release): number {
    return [...busyClients].filter((client) => this.app.clients.has(client)).length;
  }

  /** Every named stream must have said `released`. If there is none, one `released` from anyone is enough. */
  private isConfirmed({ confirmedBy }: Release): boolean {
    return confirmedBy.size > 0 && [...this.app.clients].every((client) => confirmedBy.has(client));
  }

  private hasLetGo({ release, calls, announced }: Holding): boolean {
    return release !== undefined && this.isConfirmed(release) && (calls === 0 || !announced);
  }

  private finishIfLetGo(holding: Holding, nowMs: number): void {
    if (!this.hasLetGo(holding) || !this.releasing.has(holding)) return;
    if (nowMs >= this.app.detachedUntilMs) this.finish(holding, 'released', nowMs);
    else this.scan = undefined;
  }

  private passesGate(
    { shard, calls }: Holding,
    release: Release,
    nowMs: number,
    call: Joins | undefined,
    key: string | undefined,
  ): boolean {
    const { gate } = release;
    if (call === 'session') return !gate.isAppAsked;
    const mayWork = !gate.isAppAsked && nowMs < release.workEndsAtMs && key !== undefined;
    if (call === 'hold') return mayWork && this.work.has(shard, key, Infinity);
    if (mayWork && call?.kind !== 'probe' && this.takes(shard, key)) return true;
    if (!call) return false;
    // An app that has been asked to let go may have flushed, and only the SDK knows to refuse a call then.
    if (gate.isAppAsked && (call.kind === 'plain' || this.isConfirmed(release))) return false;
    const stageOf: StageOf = (other) => {
      const own = this.active.get(other)?.release;
      if (own?.gate.isAppAsked) return 'asked';
      return own || this.isMoving(other) ? 'closing' : 'kept';
    };
    if (gate.isNeeded(call, stageOf, nowMs)) return true;
    return !gate.isAppAsked && gate.isStalled(calls + this.busyClients(release), nowMs);
  }

  private finish(holding: Holding, reason: LossReason, nowMs: number): void {
    const handover = reason === 'released' ? this.handoverOf(holding, nowMs) : undefined;
    this.remove(holding, reason);
    if (holding.isStarting) {
      this.transfers.onUnused(holding);
      this.transfers.passRecordsOn(holding, nowMs);
      return this.releaseUnused(holding);
    }
    this.transfers.onReleased(holding, handover, nowMs);
    this.released.set(holding.shard, holding.epoch);
  }

  /** Nothing, unless the app that had the grant has answered every call, and has let go in order. */
  private handoverOf(holding: Holding, nowMs: number): Handover | undefined {
    const { release, announced, tornUntilMs, appExits, appInterruptions } = holding;
    if (!release || !announced || nowMs < tornUntilMs || appExits !== this.app.exits) return undefined;
    return { untilMs: release.deadlineMs, appInterruptions };
  }

  private releaseUnused({ shard, epoch }: Grant): void {
    this.released.set(shard, epoch);
    if (this.transfers.hasSource(shard)) this.unused.add(shard);
  }

  private revoke(holding: Holding): void {
    this.remove(holding, 'revoked');
    if (holding.isStarting) this.transfers.onUnused(holding);
    else this.transfers.onRevoked(holding);
  }

  private remove(holding: Holding, reason: LossReason): void {
    this.withdraw(holding, reason);
    this.active.delete(holding.shard);
    this.releasing.delete(holding);
    this.recent.delete(holding);
    this.waits.delete(holding.shard);
    this.work.forget(holding.shard);
  }
}
