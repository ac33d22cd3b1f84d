import { FormatError } from '../errors.js';
import type { Lease } from '../kube/objects.js';
import { backoffMs, MAX_PROMISE_MS, renewEveryMs, slowResponseMs, type Instant } from '../time/durations.js';
import { MAX_LISTED_MEMBERS, readMemberLease } from './record.js';
import { LeaseHold, type PodIdentity, type RenewalReport, type Terms, type WritePace } from './lease-hold.js';

export type LeaseStep =
  | { kind: 'read' }
  | { kind: 'write'; lease: Lease }
  | { kind: 'wait'; untilMs: number };
export type LeaseHoldEnd = 'revoked' | 'broken' | 'unconfirmed' | 'set_changed';

/** A conflict shows that the API server works. Any other failure may be everyone's. */
export type LeaseFailure = 'conflict' | 'outage';

export interface Randomness {
  /** Never repeats, and has no dot. */
  id(): string;
  /** From 0 to 1. */
  fraction(): number;
}

/** The Lease state machine: says which request to make next, one at a time, and is told how it ended. */
export class LeaseKeeper {
  leaseHold: LeaseHold | undefined;
  /** `undefined` until read, `null` if there is no Lease. */
  private stored: Lease | null | undefined;
  /** Earlier members of this pod, with the time from which their app cannot be acting for them. */
  private readonly retired = new Map<string, number>();
  private notBeforeMs = -Infinity;
  private failures = 0;
  /** Only a write that succeeds clears it, since a server that can only be read is still in an outage. */
  private lastFailure: LeaseFailure | undefined;
  private requestSentAtMs = Infinity;
  private renewalWanted = false;

  constructor(
    private readonly identity: PodIdentity,
    private readonly random: Randomness,
    /** Returns the time until which the app may still act for the member id that has ended. */
    private readonly onLeaseHoldEnd: (reason: LeaseHoldEnd, nowMs: number) => number,
  ) {}

  isInOutage({ leaseSeconds }: Terms, nowMs: number): boolean {
    return this.lastFailure === 'outage' || nowMs >= this.requestSentAtMs + slowResponseMs(leaseSeconds);
  }

  /** `shown` gives what is only for people to read. It is not worked out unless there is a write. */
  step(
    setUid: string,
    wanted: Omit<RenewalReport, 'ended'>,
    time: Instant,
    pace: WritePace,
    shown: () => Pick<RenewalReport, 'load' | 'waits'>,
  ): LeaseStep {
    if (time.nowMs < this.notBeforeMs) return { kind: 'wait', untilMs: this.notBeforeMs };
    if (this.stored === undefined) {
      this.requestSentAtMs = time.nowMs;
      return { kind: 'read' };
    }
    this.leaseHold ??= new LeaseHold(`${this.identity.podUid}.${this.random.id()}`, setUid, this.identity);

    const retired = [...this.retired];
    const report = { ...wanted, ended: retired.filter(([, atMs]) => atMs <= time.nowMs).map(([id]) => id) };
    const dueAtMs = this.leaseHold.nextWriteAtMs(report, pace);
    if (time.nowMs < dueAtMs && !this.renewalWanted) {
      const laterEnds = retired.map(([, atMs]) => atMs).filter((atMs) => atMs > time.nowMs);
      return { kind: 'wait', untilMs: Math.min(dueAtMs, ...laterEnds) };
    }
    this.renewalWanted = false;
    this.requestSentAtMs = time.nowMs;
    return { kind: 'write', lease: this.leaseHold.renewal(this.stored, { ...report, ...shown() }, time) };
  }

  renewEarly(): void {
    this.renewalWanted = true;
  }

  onRead(lease: Lease | null, terms: Terms, nowMs: number): void {
    this.stored = lease;
    this.requestSentAtMs = Infinity;
    const leaseState = this.leaseHold?.stateIn(lease);
    if (leaseState === 'revoked') this.endLeaseHold('revoked', nowMs);
    else if (leaseState === 'broken') this.quarantine(terms, nowMs);
    else if (!leaseState && lease) this.notePredecessor(lease, nowMs);
  }

  onWritten(lease: Lease, nowMs: number): void {
    this.stored = lease;
    this.requestSentAtMs = Infinity;
    this.failures = 0;
    this.lastFailure = undefined;
    if (this.leaseHold && this.leaseHold.id === lease.spec?.holderIdentity)
      this.leaseHold.confirm(lease, nowMs);
  }

  onFailed(failure: LeaseFailure, terms: Terms, nowMs: number): void {
    // A renewal is conditional, so it can simply be sent again. A read first would halve its chances.
    if (failure === 'conflict' || !this.leaseHold?.confirmedReport) this.stored = undefined;
    if (this.leaseHold) this.leaseHold.lastTookMs = 0;
    // The backoff counts from here, since a request that timed out has been wait enough.
    const sentAtMs = Math.min(this.requestSentAtMs, nowMs);
    this.requestSentAtMs = Infinity;
    // The outage is over, so the witnesses have stopped vouching. Its long backoff would use up the lease.
    if (failure === 'conflict' && this.lastFailure === 'outage') this.failures = 0;
    this.lastFailure = failure;
    // An id joins with a single request. A second could bring back a Lease that the operator saw deleted.
    if (this.leaseHold && !this.leaseHold.confirmedReport) this.endLeaseHold('unconfirmed', nowMs);
    const maxMs = Math.min(2000, renewEveryMs(terms.leaseSeconds) / 2);
    const retryAtMs = sentAtMs + backoffMs(++this.failures, maxMs, this.random.fraction());
    this.notBeforeMs = Math.max(this.notBeforeMs, retryAtMs);
  }

  endLeaseHold(reason: LeaseHoldEnd, nowMs: number): void {
    const { leaseHold } = this;
    if (!leaseHold) return;
    this.leaseHold = undefined;
    this.retire(leaseHold.id, this.onLeaseHoldEnd(reason, nowMs));
  }

  /**
   * The API server's history may have been rewound, and then members that it has forgotten may still act
   * on these shards. Staying away for longer than a lease keeps the operator from granting them sooner.
   */
  quarantine(terms: Terms, nowMs: number): void {
    this.endLeaseHold('broken', nowMs);
    this.notBeforeMs = nowMs + terms.leaseSeconds * 1000;
  }

  private notePredecessor(stored: Lease, nowMs: number): void {
    const lease = readMemberLease(stored);
    if (lease instanceof FormatError || this.retired.has(lease.id)) return;
    for (const id of lease.ended) this.retire(id, nowMs);
    if (lease.revoked || lease.state === 'Left') this.retire(lease.id, nowMs);
    // We listen on its address, so that process is dead. Its last promise to the app may still be running.
    else if (lease.address === this.identity.address) this.retire(lease.id, nowMs + MAX_PROMISE_MS);
  }

  private retire(id: string, stoppedAtMs: number): void {
    if (!this.retired.has(id)) this.retired.set(id, stoppedAtMs);
    // The operator waits out a member that is forgotten here, which is slower and just as safe.
    const excess = [...this.retired.keys()].slice(0, -MAX_LISTED_MEMBERS);
    for (const oldest of excess) this.retired.delete(oldest);
  }
}
