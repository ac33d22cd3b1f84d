import { API_GROUP, type ObjectRef } from '../names.js';
import { microTime, type Lease } from '../objects.js';
import { nextEpoch } from '../resource/epochs.js';
import { renewEveryMs, usableMs, type Instant } from '../time.js';

/** `leaseTransitions` restarts when the Lease is re-created, so the term is kept beside it. */
export const TERM_ANNOTATION = `${API_GROUP}/term`;
const FORMAT_ANNOTATION = `${API_GROUP}/format-version`;

export interface Tenure {
  term: number;
  /** Whether another leader came before. */
  tookOver: boolean;
}

function termIn(lease: Lease | undefined): number {
  const term = Number(lease?.metadata.annotations?.[TERM_ANNOTATION]);
  return Number.isSafeInteger(term + 1) ? term : 0;
}

/** One candidate's view of the leader Lease. */
export class Election {
  private seen: { lease: Lease | undefined; atMs: number } = { lease: undefined, atMs: -Infinity };
  private held: (Tenure & { sentAtMs: number }) | undefined;
  private termToExceed = 0;

  constructor(
    private readonly ref: ObjectRef,
    private readonly identity: string,
    private readonly leaseSeconds: number,
  ) {}

  get leadsUntilMs(): number {
    return this.held ? this.held.sentAtMs + usableMs(this.leaseSeconds) : -Infinity;
  }

  tenure(nowMs: number): Tenure | undefined {
    if (nowMs >= this.leadsUntilMs) this.held = undefined;
    return this.held;
  }

  observe(lease: Lease | undefined, nowMs: number): void {
    if (lease?.metadata.resourceVersion === this.seen.lease?.metadata.resourceVersion) return;
    this.termToExceed = Math.max(this.termToExceed, termIn(lease) - 1);
    this.seen = { lease, atMs: nowMs };
    if (lease?.spec?.holderIdentity !== this.identity) this.held = undefined;
  }

  /** A status names a later term. Either we are deposed, or the Lease was re-created behind a fast clock. */
  exceed(term: number): void {
    this.termToExceed = Math.max(this.termToExceed, term);
    this.held = undefined;
  }

  nextWriteAtMs(): number {
    if (this.held) return this.held.sentAtMs + renewEveryMs(this.leaseSeconds);
    const { holderIdentity, leaseDurationSeconds = this.leaseSeconds } = this.seen.lease?.spec ?? {};
    if (!holderIdentity || holderIdentity === this.identity) return -Infinity;
    return this.seen.atMs + leaseDurationSeconds * 1000;
  }

  /** The write that takes or renews the Lease, conditional on the version last seen. */
  claim({ nowMs, wallMs }: Instant): Lease {
    const { lease } = this.seen;
    const renewing = this.tenure(nowMs);
    const term = renewing?.term ?? nextEpoch(Math.max(termIn(lease), this.termToExceed), wallMs);
    const { acquireTime, leaseTransitions = -1 } = lease?.spec ?? {};
    return {
      apiVersion: 'coordination.k8s.io/v1',
      kind: 'Lease',
      metadata: {
        ...this.ref,
        ...lease?.metadata,
        annotations: {
          ...lease?.metadata.annotations,
          [TERM_ANNOTATION]: `${term}`,
          [FORMAT_ANNOTATION]: '1',
        },
      },
      spec: {
        holderIdentity: this.identity,
        leaseDurationSeconds: this.leaseSeconds,
        acquireTime: renewing ? acquireTime : microTime(wallMs),
        renewTime: microTime(wallMs),
        leaseTransitions: leaseTransitions + (renewing ? 0 : 1),
      },
    };
  }

  claimed(lease: Lease, sentAtMs: number, nowMs: number): void {
    const term = termIn(lease);
    const tookOver = (lease.spec?.leaseTransitions ?? 0) > 0;
    this.seen = { lease, atMs: nowMs };
    this.held = term > this.termToExceed ? { term, tookOver, sentAtMs } : undefined;
  }

  /** Stops leading, and returns the write that lets another candidate take over at once. */
  resign(): Lease | undefined {
    const { lease } = this.seen;
    this.held = undefined;
    if (lease?.spec?.holderIdentity !== this.identity) return undefined;
    return { ...lease, spec: { ...lease.spec, holderIdentity: '' } };
  }
}
