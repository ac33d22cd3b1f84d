import type { Stamp } from '../fence/token.js';
import { LoadMeter } from '../load/meter.js';
import type { Lease } from '../kube/objects.js';
import type { AssignedMember, Assignments } from '../resource/assignments.js';
import { loadSettings } from '../resource/spec.js';
import { DEFAULT_GRACE_SECONDS } from '../resource/status.js';
import type { StartResult } from '../resource/transfers.js';
import {
  leaseSecondsCovering,
  MAX_PROMISE_MS,
  renewTimeoutMs,
  usableMs,
  type Instant,
} from '../time/durations.js';
import { AppLink, type AppHealth, type ProbeResult } from './app-link.js';
import type { Grant } from './grant.js';
import type { Hold } from './holding.js';
import { Holdings, type HoldingsHooks } from './holdings.js';
import {
  LeaseKeeper,
  type LeaseFailure,
  type LeaseStep,
  type Randomness,
  type LeaseHoldEnd,
} from './lease-keeper.js';
import { leasePauseMs, progressEveryMs } from './lease-pacing.js';
import { MAX_LISTED_MEMBERS, type DatabaseHealth, type MemberRecord } from './record.js';
import type { Joins } from './release-gate.js';
import { RideThrough } from './ride-through.js';
import type { PodIdentity, Terms } from './lease-hold.js';
import { Transfers, type TransferHooks } from './transfers.js';
import { WAITS_REPORTED_EVERY_MS } from './wait-report.js';
import type { AboutWork } from './work.js';

export interface MemberOptions extends HoldingsHooks {
  identity: PodIdentity;
  proxyOnly: boolean;
  probesApp: boolean;
  random: Randomness;
  /** Encrypts the text. */
  seal: (secret: string, text: string) => string;
  /** Asked for when first needed, since they are made after the member. */
  transferHooks: () => TransferHooks;
  onLeaseHoldEnd(reason: LeaseHoldEnd): void;
}

export interface Admission extends Hold {
  stamp: Stamp | undefined;
}

/** `requested` ends when it is withdrawn or the app restarts. The other two last. */
export type DrainReason = 'requested' | 'terminating' | 'exiting';

/** Whether a pod may claim ranges of a run: a `leaving` one gives back those that it holds. */
export type WorkAdmission = 'accepting' | 'leaving' | 'unlisted';

function witnessVersion({ witnessLists }: Assignments): number {
  return witnessLists.at(-1)?.version ?? 0;
}

function isRewound(previous: Assignments, next: Assignments): boolean {
  return next.lastEpoch < previous.lastEpoch || witnessVersion(next) < witnessVersion(previous);
}

/** All of a sidecar's rules about ownership. Every call that answers for a shard checks the time first. */
export class Member {
  readonly app: AppLink;
  readonly rideThrough: RideThrough;
  readonly transfers: Transfers;
  readonly meter: LoadMeter;
  /** For the operator alone. Nothing that the member does depends on it. */
  database: DatabaseHealth | undefined;
  private readonly holdings: Holdings;
  private readonly keeper: LeaseKeeper;
  private readonly drains = new Set<DrainReason>();
  /** Member id to the time at which the report lapses. */
  private readonly suspects = new Map<string, number>();
  private assignments: Assignments | undefined;
  private row: AssignedMember | undefined;
  private highestEpoch = 0;
  private lostBeforeDrain = 0;
  /** Never taken back, since a record that says `Left` may have been stored though its response was lost. */
  private mayLeave = false;

  constructor(private readonly options: MemberOptions) {
    this.meter = new LoadMeter(() => options.random.fraction());
    this.app = new AppLink(options.probesApp);
    this.transfers = new Transfers(this.app, options.transferHooks);
    this.holdings = new Holdings(
      this.app,
      this.transfers,
      options,
      (shard) => this.assignments?.owners[shard]?.releasing.has(shard) === true,
    );
    this.rideThrough = new RideThrough({
      // A member that has left must not vouch: the operator takes its last record as proof that it has stopped.
      leaseHold: () => (this.state() === 'Left' ? undefined : this.keeper.leaseHold),
      terms: () => this.terms,
      validUntilMs: () => this.validUntilMs(),
      isInOutage: (nowMs) => this.keeper.isInOutage(this.terms, nowMs),
    });
    this.keeper = new LeaseKeeper(options.identity, options.random, (reason, nowMs) => {
      this.rideThrough.onLeaseHoldEnd();
      // A restore can undo a pod's deletion. If it has not, the next row says so again.
      if (reason === 'broken') this.drains.delete('terminating');
      this.follow(nowMs);
      options.onLeaseHoldEnd(reason);
      return Math.max(nowMs, this.app.promisedUntilMs);
    });
  }

  get id(): string | undefined {
    return this.keeper.leaseHold?.id;
  }

  get hasJoined(): boolean {
    return this.keeper.leaseHold?.confirmedReport !== undefined;
  }

  get isDraining(): boolean {
    return this.drains.size > 0;
  }

  get isTerminating(): boolean {
    return this.drains.has('terminating');
  }

  get workAdmission(): WorkAdmission {
    // The other states only suggest that the pod is unwell, and a worker that asks for a range is evidently running.
    const isSentAway = ['NotSelected', 'Drained', 'Cordoned'].includes(this.row?.state ?? '');
    if (this.isDraining || isSentAway) return 'leaving';
    return this.row ? 'accepting' : 'unlisted';
  }

  get isDrained(): boolean {
    return this.isDraining && this.holdings.isEmpty && this.transfers.isIdle;
  }

  /** How many shards have left without their state since the drain began. */
  get lostInDrain(): number {
    return this.transfers.lostCount - this.lostBeforeDrain;
  }

  /** Whether the process can exit with nothing left to tell the operator. */
  get hasLeft(): boolean {
    if (!this.drains.has('exiting')) return false;
    const { leaseHold } = this.keeper;
    return !leaseHold || this.options.proxyOnly || leaseHold.confirmedReport?.state === 'Left';
  }

  /**
   * A witness that has nothing else to stay for leaves only once a renewal shows that there is no outage. In one, its
   * exit could stop the members that it vouches for.
   */
  staysAsWitness(nowMs: number): boolean {
    return this.isFinished && this.rideThrough.isNeeded(nowMs);
  }

  /** When the kubelet will kill a pod that is exiting, as far as this member can tell. */
  graceEndsAtMs(nowMs: number): number {
    const { graceSeconds = DEFAULT_GRACE_SECONDS } = this.row ?? {};
    return this.holdings.waits.grace?.deadlineMs ?? nowMs + graceSeconds * 1000;
  }

  /** A member never takes longer terms than its committed row allows. */
  get terms(): Terms {
    const { policy = 'Lease', leaseSeconds = 15 } = this.assignments?.spec.failover ?? {};
    return {
      leaseSeconds: Math.min(leaseSeconds, this.row?.leaseSeconds ?? Infinity),
      untimed: policy === 'Confirmed' && this.row?.untimed === true,
    };
  }

  /** The least time between two calls of `nextLeaseStep`. */
  get leasePauseMs(): number {
    return leasePauseMs(this.assignments?.spec.shards ?? 0, this.terms.leaseSeconds);
  }

  get leaseTimeoutMs(): number {
    return renewTimeoutMs(this.terms.leaseSeconds, this.keeper.leaseHold?.lastTookMs);
  }

  /** Negative once the lease has lapsed. Nothing if this member is not listed, or its lease has no end. */
  leaseLeftMs(nowMs: number): number | undefined {
    const leftMs = this.validUntilMs() - nowMs;
    return Number.isFinite(leftMs) ? leftMs : undefined;
  }

  /** `undefined` when the ShardSet is missing or unreadable. */
  observe(next: Assignments | undefined, nowMs: number): void {
    const previous = this.assignments;
    const { terms } = this;
    this.assignments = next;
    this.rideThrough.observe(next);
    // One more pod may have ended the saturation, so the app must report it again.
    for (const [shard, { length }] of next?.sharers ?? [])
      if (length > (previous?.sharers.get(shard)?.length ?? 1)) this.meter.setSaturated(shard, false, nowMs);
    this.highestEpoch = Math.max(this.highestEpoch, next?.lastEpoch ?? 0);
    if (!next || next.uid !== previous?.uid) this.keeper.endLeaseHold('set_changed', nowMs);
    else if (isRewound(previous, next)) this.keeper.quarantine(terms, nowMs);
    // A new leader cannot tell a live member from a dead one until it sees a renewal.
    else if (next.status?.leader.term !== previous.status?.leader.term) this.keeper.renewEarly();
    // Until every member has acknowledged the new witnesses, losing most of the old ones holds failover up.
    else if (witnessVersion(next) > witnessVersion(previous)) this.keeper.renewEarly();
    this.follow(nowMs);
  }

  recordProbe(result: ProbeResult, nowMs: number): void {
    const { health, probed } = this.app;
    this.app.recordProbe(result);
    if (this.app.probed === 'up' && probed === 'closed') this.drains.delete('requested');
    this.followHealth(health, nowMs);
  }

  recordSilence(isSilent: boolean, nowMs: number): void {
    const { health } = this.app;
    this.app.isSilent = isSilent;
    this.followHealth(health, nowMs);
  }

  /** The app says that it is a new process. Returns false for a repeat. */
  recordProcess(id: string, nowMs: number): boolean {
    if (!this.app.recordProcess(id)) return false;
    this.drains.delete('requested');
    this.transfers.onAppRestarted(nowMs);
    this.holdings.onAppRestarted(this.handoffMs, nowMs);
    this.follow(nowMs);
    return true;
  }

  drain(reason: DrainReason, nowMs: number): void {
    this.addDrain(reason);
    this.follow(nowMs);
  }

  withdrawDrainRequest(): void {
    this.drains.delete('requested');
  }

  suspect(memberId: string, nowMs: number): void {
    if (this.suspects.has(memberId) || this.suspects.size >= MAX_LISTED_MEMBERS) return;
    this.suspects.set(memberId, nowMs + this.terms.leaseSeconds * 500);
  }

  /** Applies the passing of time, and returns when it must be called again. */
  advance(nowMs: number): number {
    const validUntilMs = this.validUntilMs();
    const valid = nowMs < validUntilMs;
    this.holdings.setValid(valid);
    // An offer that ends makes room for a release, and a release that ends makes an offer.
    this.transfers.advance(nowMs);
    return Math.min(
      this.holdings.advance(nowMs),
      this.transfers.advance(nowMs),
      valid ? validUntilMs : Infinity,
    );
  }

  nextLeaseStep(time: Instant): LeaseStep {
    this.advance(time.nowMs);
    for (const [id, untilMs] of this.suspects) if (time.nowMs >= untilMs) this.suspects.delete(id);
    // A proxy writes a Lease only to carry its reports.
    const hasReports =
      this.suspects.size > 0 || Boolean(this.keeper.leaseHold?.confirmedReport?.suspects.length);
    if (!this.assignments || this.hasLeft || (this.options.proxyOnly && !hasReports)) {
      return { kind: 'wait', untilMs: Infinity };
    }
    if (this.staysAsWitness(time.nowMs)) this.keeper.renewEarly();
    else this.mayLeave ||= this.isFinished;
    const { leaseSeconds, untimed } = this.terms;
    const offers = this.transfers.report();
    const report = {
      // A lease that was shortened must still cover what the app was promised under the longer one.
      leaseSeconds: Math.max(leaseSeconds, leaseSecondsCovering(this.app.promisedUntilMs - time.nowMs)),
      untimed,
      state: this.state(),
      ...this.holdings.acknowledgement(offers.unlisted),
      ...offers.fields,
      // Nothing is planned for a pod that is draining.
      ...(!this.isDraining && this.holdings.busyReport(time.nowMs)),
      ...this.rideThrough.report(),
      ...this.meter.report(time.nowMs),
      database: this.database,
      highestEpoch: this.highestEpoch,
      suspects: [...this.suspects.keys()],
    };
    const { uid, spec, status } = this.assignments;
    const pace = {
      progressEveryMs: progressEveryMs(spec),
      atLeastEveryMs: this.holdings.hasMoves ? WAITS_REPORTED_EVERY_MS : Infinity,
    };
    const secret = spec.top?.nameKeys ? status?.keyNamesSecret : undefined;
    const seal = secret ? (names: string): string => this.options.seal(secret, names) : undefined;
    return this.keeper.step(uid, report, time, pace, () => ({
      load: this.meter.withShown(report.load, seal, time.nowMs),
      waits: this.holdings.waitReport(time.nowMs),
    }));
  }

  onLeaseRead(lease: Lease | null, nowMs: number): void {
    this.keeper.onRead(lease, this.terms, nowMs);
  }

  onLeaseWritten(lease: Lease, nowMs: number): void {
    // A lapse that nobody has noticed yet must still be told to the app before the grants resume.
    this.advance(nowMs);
    this.keeper.onWritten(lease, nowMs);
    this.mayLeave ||= this.isFinished;
    this.advance(nowMs);
  }

  onLeaseFailed(failure: LeaseFailure, nowMs: number): void {
    this.keeper.onFailed(failure, this.terms, nowMs);
  }

  stamp(shard: number, nowMs: number): Stamp | undefined {
    this.advance(nowMs);
    return this.nextStamp(shard);
  }

  /** Admits a routed call. */
  admit(shard: number, nowMs: number, joins?: Exclude<Joins, 'hold'>, key?: string): Admission | undefined {
    const hold = this.hold(shard, nowMs, joins, key);
    if (hold && (joins === 'session' || joins?.kind !== 'probe')) this.meter.countCall(shard, key, nowMs);
    return (
      hold && {
        epoch: hold.epoch,
        work: hold.work,
        end: hold.end,
        endWork: hold.endWork,
        stamp: this.nextStamp(shard),
      }
    );
  }

  /** Keeps the shard in service, and holds up its release. */
  hold(shard: number, nowMs: number, joins?: Joins, key?: string, about?: AboutWork): Hold | undefined {
    this.advance(nowMs);
    const hold = this.holdings.admit(shard, nowMs, joins, key);
    if (about && hold?.work) hold.work.about = about;
    return hold;
  }

  /** Whether the shard will take or refuse such work in a moment: it is starting, or has paused. */
  mustWait(shard: number, nowMs: number, joins?: Joins, key?: string): boolean {
    this.advance(nowMs);
    return this.isStarting(shard) || this.holdings.mustWait(shard, joins, key);
  }

  /** Whether a call for the key that is part of no other may get in. */
  takes(shard: number, key: string, nowMs: number): boolean {
    this.advance(nowMs);
    return this.holdings.takes(shard, key);
  }

  /** Whether the shard is to move, and is in service until it is quiet. */
  isWaiting(shard: number): boolean {
    return this.holdings.waits.has(shard);
  }

  /** Nothing if the shard is to stay. Otherwise when its work will be cut, which is never unless the pod is leaving. */
  workEndsAtMs(shard: number): number | undefined {
    return this.holdings.workEndsAtMs(shard);
  }

  busyShards(nowMs: number): number[] {
    return this.holdings.busyShards(nowMs);
  }

  /** Holds up the pod's drain, unless it keeps no shard. */
  holdAny(nowMs: number): Hold | undefined {
    this.advance(nowMs);
    const shard = this.holdings.anyKept();
    return shard === undefined ? undefined : this.holdings.admit(shard, nowMs);
  }

  /** Whether it keeps the shard, or is still releasing it. */
  holds(shard: number, nowMs: number): boolean {
    this.advance(nowMs);
    return this.holdings.holds(shard);
  }

  /** In any state, even one in which it may not act. */
  hasGrant(shard: number): boolean {
    return this.holdings.has(shard);
  }

  isStarting(shard: number): boolean {
    return this.holdings.isStarting(shard);
  }

  /** The app has the last owner's state, or has forgotten its own. A set with no `transfer` has no result. */
  started(grant: Grant, result: StartResult | undefined, nowMs: number): void {
    this.advance(nowMs);
    if (this.holdings.started(grant)) this.transfers.onStarted(grant.shard, result);
  }

  keeps(shard: number, nowMs: number): boolean {
    this.advance(nowMs);
    return this.holdings.keeps(shard);
  }

  list(nowMs: number): ReturnType<Holdings['list']> {
    this.advance(nowMs);
    return this.holdings.list(nowMs);
  }

  confirmReleased(shard: number, epoch: number | undefined, client?: string, nowMs = -Infinity): boolean {
    return this.holdings.confirmReleased({ shard, epoch }, client, nowMs);
  }

  confirmIdle(grant: Grant, client: string, nowMs: number): void {
    this.holdings.confirmIdle(grant, client, nowMs);
  }

  /** How long from now the app may act on its shards. */
  validForMs(nowMs: number): number {
    const longestMs = Math.min(MAX_PROMISE_MS, usableMs(this.terms.leaseSeconds));
    return Math.max(0, Math.floor(Math.min(longestMs, this.validUntilMs() - nowMs)));
  }

  /** The same, and binding: no release is acknowledged sooner, unless the app says that it has let go. */
  promise(channel: 'polledUntilMs' | 'streamedUntilMs', nowMs: number): number {
    const validForMs = this.validForMs(nowMs);
    this.app[channel] = Math.max(this.app[channel], nowMs + validForMs);
    return validForMs;
  }

  /** A shareable shard has no one owner whom a token could stand for. */
  private nextStamp(shard: number): Stamp | undefined {
    return this.assignments?.spec.shareable ? undefined : this.holdings.stamp(shard);
  }

  private get handoffMs(): number {
    return (this.assignments?.spec.handoff.timeoutSeconds ?? 0) * 1000;
  }

  private followHealth(before: AppHealth, nowMs: number): void {
    if (this.app.health === before) return;
    if (this.app.health === 'unhealthy') this.holdings.cutOff(nowMs);
    this.follow(nowMs);
  }

  private addDrain(reason: DrainReason): void {
    if (!this.isDraining) this.lostBeforeDrain = this.transfers.lostCount;
    this.drains.add(reason);
  }

  private validUntilMs(): number {
    return this.row && this.keeper.leaseHold ? this.keeper.leaseHold.validUntilMs(this.row) : -Infinity;
  }

  private get isFinished(): boolean {
    return this.drains.has('exiting') && this.holdings.isEmpty && this.transfers.offerCount === 0;
  }

  private state(): MemberRecord['state'] {
    if (this.options.proxyOnly) return 'Proxy';
    if (this.mayLeave && this.isFinished) return 'Left';
    if (this.isDraining) return 'Draining';
    return this.app.health === 'up' ? 'Active' : 'AppDown';
  }

  /** A row says the pod's grace period only if it names its node. */
  private followGrace(nowMs: number): void {
    const { state, node, graceSeconds = DEFAULT_GRACE_SECONDS } = this.row ?? {};
    const { waits } = this.holdings;
    const timeoutMs = graceSeconds * 1000;
    if (state !== 'Terminating' || node === undefined) waits.grace = undefined;
    else waits.grace ??= { deadlineMs: nowMs + timeoutMs, timeoutMs };
  }

  private follow(nowMs: number): void {
    this.row = this.assignments?.members.find((member) => member.id === this.id);
    if (this.row?.state === 'Terminating') this.addDrain('terminating');
    this.followGrace(nowMs);
    if (this.row) this.holdings.setValid(nowMs < this.validUntilMs());
    const timeoutMs = this.handoffMs;
    this.meter.follow(this.row?.grants, this.assignments && loadSettings(this.assignments.spec), nowMs);
    this.transfers.follow(this.assignments, this.row, nowMs);
    const postponed = this.assignments?.postponed ?? new Set();
    this.holdings.follow(this.row, { isAccepting: this.state() === 'Active', postponed, timeoutMs }, nowMs);
    this.advance(nowMs);
  }
}
