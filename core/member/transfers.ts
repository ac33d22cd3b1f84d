import { addToCount } from '../data/counts.js';
import type { AssignedMember, Assignments } from '../resource/assignments.js';
import { ENDINGS, shardsOf } from '../resource/moves.js';
import { formatRanges } from '../resource/ranges.js';
import {
  ORDINARY_STARTS,
  packStarts,
  unpackStarts,
  type StartResult,
  type Starts,
  type Transfer,
} from '../resource/transfers.js';
import type { AppLink } from './app-link.js';
import type { Grant } from './grant.js';
import type { MemberRecord } from './record.js';
import { MAX_OFFERS_PER_WRITE, ReleaseQueue } from './release-queue.js';

/** The next owner is chosen in the write that frees a shard, so records alone are not kept on offer for long. */
const RECORDS_OFFER_MS = 5000;

/** What must happen between a grant and its `acquired`. */
export interface Start extends Grant {
  /** The member that last acted for the shard, if it offers what it had. Otherwise, why there is none. */
  source: AssignedMember | StartResult;
  /** Absent if only the idempotency records move. */
  transfer: Transfer | undefined;
  timeoutMs: number;
  deadlineMs: number;
}

/** A release that left the app's state whole. */
export interface Handover {
  /** The handoff's deadline. */
  untilMs: number;
  /** `AppLink.interruptions` when the grant began. */
  appInterruptions: number;
}

/** What a grant that has ended leaves to the next one: its idempotency records, and perhaps the app's state. */
export interface Offer extends Grant, Handover {
  memberId: string | undefined;
  /** Where the app has the state. Absent if only the records are on offer. */
  state?: Transfer;
  /** Whether the state is known to be safe: the app had none, or a taker was sent all of it and has not said otherwise. */
  isDelivered: boolean;
}

/** None of these may change the member before it returns. */
export interface TransferHooks {
  hasRecords(shard: number): boolean;
  /** The shard is announced once `Member.started` is called. */
  onStart(start: Start): void;
  /** The grant has ended before that. */
  onStartCancelled(shard: number): void;
  onOfferEnded(shard: number): void;
  /** The app's state of the grant is needed no more. A drain waits until `Transfers.forgotten` is next called. */
  onForget(grant: Grant, transfer: Transfer, timeoutMs: number): void;
}

/** A member's part in moving state: how its grants begin, what they leave behind, and how many leave at once. */
export class Transfers {
  readonly queue = new ReleaseQueue();
  /** The last that was seen, so that the grants of a set that is deleted are forgotten too. */
  settings: Transfer | undefined;
  /** How many shards have left this member without their state. */
  lostCount = 0;
  /** How many of the offers have state that has yet to leave. */
  movingCount = 0;
  private timeoutMs = 0;
  private assignments: Assignments | undefined;
  private memberId: string | undefined;
  private readonly offers = new Map<number, Offer>();
  /** The starting shards that have come back to this member, and whose state no other offer holds. */
  private readonly returning = new Set<number>();
  private offersDueAtMs = Infinity;
  private isForgetting = false;
  /** By shard: what an unhealthy app is to forget once it answers again. */
  private readonly unforgotten = new Map<number, { epoch: number; transfer: Transfer }>();
  private readonly results = new Map<number, StartResult>();
  /** This member id's count of each kind of cold start. `results` forgets a shard that moves on, perhaps before the operator reads it. */
  private readonly coldStarts = new Map<StartResult, number>();
  private reportedStarts: Starts[] | undefined | null = null;
  /** By shard: the reason of its last move. */
  private lastMoves: Map<number, string> | undefined;
  /** By id. */
  private members: Map<string, AssignedMember> | undefined;

  constructor(
    private readonly app: AppLink,
    private readonly hooks: () => TransferHooks,
  ) {}

  get offerCount(): number {
    return this.offers.size;
  }

  get isIdle(): boolean {
    return this.offers.size === 0 && !this.isForgetting;
  }

  /** Call it before `Holdings.follow`, with the same row. */
  follow(assignments: Assignments | undefined, row: AssignedMember | undefined, nowMs: number): void {
    if (assignments !== this.assignments) {
      this.lastMoves = undefined;
      this.members = undefined;
    }
    this.assignments = assignments;
    if (row && row.id !== this.memberId) this.coldStarts.clear();
    this.memberId = row?.id;
    let losses: Map<number, string> | undefined;
    const isLoss = ({ result }: Starts): boolean => !ORDINARY_STARTS.includes(result);
    if (assignments) {
      this.settings = assignments.spec.handoff.transfer;
      this.timeoutMs = assignments.spec.handoff.timeoutSeconds * 1000;
    }
    for (const offer of this.offers.values()) {
      const { shard, epoch, memberId } = offer;
      const isAwaited = row?.grants.get(shard) === epoch || assignments?.transfers.get(shard) === memberId;
      if (!isAwaited || memberId !== row?.id) {
        losses ??= unpackStarts(assignments?.status?.starts?.filter(isLoss));
        this.withdraw(shard, losses.get(shard));
      } else if (this.app.health !== 'up' && offer.state) this.keepOnlyRecords(offer, nowMs);
    }
    if (this.app.health === 'unhealthy') return;
    for (const [shard, { epoch, transfer }] of this.unforgotten) this.forget({ shard, epoch }, transfer);
    this.unforgotten.clear();
  }

  /** The state that was on offer has ended with the app's last process. */
  onAppRestarted(nowMs: number): void {
    for (const offer of this.offers.values()) if (offer.state) this.keepOnlyRecords(offer, nowMs);
  }

  /** Whether the status names a member that has something for the shard's next grant. */
  hasSource(shard: number): boolean {
    return this.assignments?.transfers.has(shard) === true;
  }

  /** Returns whether the grant must wait for `Member.started`. */
  begin({ shard, epoch }: Grant, nowMs: number): boolean {
    const { assignments, settings: transfer, timeoutMs } = this;
    if (!transfer && !this.hasSource(shard)) return false;
    const sourceId = assignments?.transfers.get(shard);
    this.members ??= new Map(assignments?.members.map((row) => [row.id, row]));
    const member = sourceId === undefined ? undefined : this.members.get(sourceId);
    const source = member ?? this.whyNoSource(shard);
    if (member && member.id === this.memberId) this.returning.add(shard);
    this.hooks().onStart({ shard, epoch, source, transfer, timeoutMs, deadlineMs: nowMs + timeoutMs });
    return true;
  }

  onStarted(shard: number, result: StartResult | undefined): void {
    // The app's state is the new grant's now.
    this.take(shard);
    this.returning.delete(shard);
    this.queue.onStarted(shard);
    if (result === undefined) return;
    this.results.set(shard, result);
    if (!ORDINARY_STARTS.includes(result)) addToCount(this.coldStarts, result, 1);
    this.reportedStarts = null;
  }

  /** Returns whether the release is to wait in the queue. A start is waited for only if its end would lose the state. */
  defer(shard: number, nowMs: number, isStarting = false): boolean {
    if (!this.settings || this.app.health !== 'up' || (isStarting && !this.returning.has(shard)))
      return false;
    this.queue.add(shard, this.timeoutMs, nowMs, isStarting);
    return true;
  }

  /** The grant has ended before its start did. */
  onUnused(grant: Grant): void {
    this.returning.delete(grant.shard);
    this.queue.delete(grant.shard);
    this.hooks().onStartCancelled(grant.shard);
    if (!this.offers.get(grant.shard)?.state) this.forget(grant, this.settings);
  }

  /** For a grant that is released unused: the records that it fetched may be on offer nowhere else by now. */
  passRecordsOn(grant: Grant, nowMs: number): void {
    if (!this.hasSource(grant.shard) && !this.offers.has(grant.shard)) this.offerRecords(grant, nowMs);
  }

  /** The grant has ended with no release, so no other member will ask for what it leaves. */
  onRevoked(grant: Grant): void {
    this.onEnded(grant.shard);
    if (this.settings) this.lostCount++;
    this.forget(grant, this.settings);
  }

  onReleased({ shard, epoch }: Grant, handover: Handover | undefined, nowMs: number): void {
    const { settings: state, memberId } = this;
    this.onEnded(shard);
    if (state && handover && handover.untilMs > nowMs && this.app.health === 'up')
      return this.offer({ shard, epoch, memberId, ...handover, state, isDelivered: false });
    if (state) this.lostCount++;
    this.forget({ shard, epoch }, state);
    this.offerRecords({ shard, epoch }, nowMs);
  }

  /** The member that may have the shard's offer: the status must show that its grant directly follows ours. */
  takerOf({ shard, epoch }: Grant): AssignedMember | undefined {
    const owner = this.assignments?.owners[shard];
    return owner?.grants.get(shard) === epoch ? owner : undefined;
  }

  offerFor(grant: Grant): Offer | undefined {
    const offer = this.offers.get(grant.shard);
    const isNamed = offer && this.assignments?.transfers.get(grant.shard) === offer.memberId;
    return isNamed && this.takerOf(grant) && grant.epoch > offer.epoch ? offer : undefined;
  }

  /** Ends the offer and leaves the app's state alone, for a shard that has come back to this member. */
  take(shard: number): Offer | undefined {
    const offer = this.offers.get(shard);
    if (!offer) return undefined;
    this.offers.delete(shard);
    if (offer.state) this.movingCount--;
    this.hooks().onOfferEnded(shard);
    return offer;
  }

  /** `result` is how the next grant began, if that is known. */
  withdraw(shard: number, result?: string): void {
    const offer = this.take(shard);
    if (!offer) return;
    if (offer.state && !(result === undefined ? offer.isDelivered : ORDINARY_STARTS.includes(result)))
      this.lostCount++;
    this.forget({ shard, epoch: offer.epoch }, offer.state);
  }

  /** Whether the app took its shards for lost during the grant. If it now has no state, it may have dropped it then. */
  wasInterrupted({ appInterruptions }: Offer): boolean {
    return appInterruptions !== this.app.interruptions;
  }

  /** A DELETE that met a frozen app is sent again once that answers. */
  onForgetFailed(grant: Grant, transfer: Transfer): void {
    if (this.app.health === 'unhealthy') this.forget(grant, transfer);
  }

  forgotten(): void {
    this.isForgetting = false;
  }

  /** Ends the offers that are overdue, and returns when the next one will be. */
  advance(nowMs: number): number {
    if (nowMs < this.offersDueAtMs) return this.offersDueAtMs;
    this.offersDueAtMs = Infinity;
    for (const offer of this.offers.values()) {
      if (nowMs < offer.untilMs) this.offersDueAtMs = Math.min(this.offersDueAtMs, offer.untilMs);
      else if (offer.state) this.keepOnlyRecords(offer, nowMs);
      else this.withdraw(offer.shard);
    }
    return this.offersDueAtMs;
  }

  /** `unlisted` are the offers that do not fit. Their acknowledgements must wait, or the operator would miss them. */
  report(): {
    fields: Pick<MemberRecord, 'takesState' | 'offered' | 'starts' | 'coldStarts'>;
    unlisted: Set<number>;
  } {
    if (this.reportedStarts === null) this.reportedStarts = packStarts(this.results);
    const shards = [...this.offers.keys()];
    const offered = formatRanges(shards.slice(0, MAX_OFFERS_PER_WRITE)) || undefined;
    const counts = [...this.coldStarts].map(([result, count]) => ({ result, count }));
    const coldStarts = counts.length > 0 ? counts : undefined;
    return {
      fields: { takesState: true, offered, starts: this.reportedStarts, coldStarts },
      unlisted: new Set(shards.slice(MAX_OFFERS_PER_WRITE)),
    };
  }

  private keepOnlyRecords(offer: Offer, nowMs: number): void {
    this.withdraw(offer.shard, 'late');
    this.offerRecords(offer, nowMs);
  }

  private offerRecords({ shard, epoch }: Grant, nowMs: number): void {
    const { assignments, memberId } = this;
    const hasTaker = assignments && !assignments.spec.shareable && assignments.members.length > 1;
    if (!hasTaker || !this.hooks().hasRecords(shard)) return;
    const untilMs = nowMs + RECORDS_OFFER_MS;
    this.offer({ shard, epoch, memberId, untilMs, appInterruptions: 0, isDelivered: false });
  }

  private offer(offer: Offer): void {
    this.offers.set(offer.shard, offer);
    if (offer.state) this.movingCount++;
    this.offersDueAtMs = Math.min(this.offersDueAtMs, offer.untilMs);
  }

  private onEnded(shard: number): void {
    this.queue.delete(shard);
    if (this.results.delete(shard)) this.reportedStarts = null;
  }

  private forget({ shard, epoch }: Grant, transfer: Transfer | undefined): void {
    // An app that has stopped listening has no memory. Its next grant begins with a DELETE anyway.
    if (!transfer || this.app.health === 'closed') return;
    if (this.app.health === 'unhealthy') {
      this.unforgotten.set(shard, { epoch, transfer });
      return;
    }
    this.isForgetting = true;
    this.hooks().onForget({ shard, epoch }, transfer, this.timeoutMs);
  }

  private whyNoSource(shard: number): StartResult {
    this.lastMoves ??= new Map(
      this.assignments?.status?.moves?.flatMap((move) =>
        shardsOf(move).map((each) => [each, move.reason] as const),
      ),
    );
    const reason = this.lastMoves.get(shard);
    if (reason === undefined) return this.assignments?.status?.movesDropped ? 'not_offered' : 'first';
    return reason !== 'left' && reason in ENDINGS ? 'failover' : 'not_offered';
  }
}
