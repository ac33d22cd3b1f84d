import type { RegisteredSessions } from './registered-sessions.js';
import { MAX_SESSIONS_PER_SHARD } from './limits.js';
import type { Locks } from './locks.js';
import { failure, isFailure, OWNER_TOO_OLD, SESSION_ENDED, ttlTooLong } from './protocol.js';
import type { Contact, Failure, ReplyTo } from './protocol.js';

const MAX_CHECKS_AT_ONCE = 256;
const RETRY_MS = 1000;

/** Asks the session's own shard. It rejects if that does not respond. */
export type Verify = (session: string, contact?: Contact) => Promise<ReplyTo<'verify'>>;

/** Asks the sessions' own shards whether they still live. A lock is freed only on their answer, never on a timeout. */
export class SessionChecks {
  private readonly pending = new Map<string, Promise<Failure | undefined>>();
  /** Sessions that ended during their registration, which may still get an older response that says otherwise. */
  private readonly endedWhileRegistering = new Set<string>();
  private readonly checking = new Set<string>();

  constructor(
    private readonly registered: RegisteredSessions,
    private readonly locks: Locks,
    private readonly verify: Verify,
    private readonly now: () => number,
  ) {}

  /**
   * Registers the session on this shard, or says why not. The shard itself asks whether the session lives: the caller
   * may have checked before it ended, and by now this shard has forgotten which attempts it finished.
   */
  async register(session: string, contact: Contact): Promise<Failure | undefined> {
    if (this.registered.has(session)) return undefined;
    let registration = this.pending.get(session);
    if (!registration) {
      if (this.registered.size + this.pending.size >= MAX_SESSIONS_PER_SHARD)
        return failure('full', `a shard's locks serve at most ${MAX_SESSIONS_PER_SHARD} sessions`);
      registration = this.verifyAndRegister(session, contact);
      this.pending.set(session, registration);
    }
    return registration;
  }

  /** Says why a lock of this session cannot have this TTL, if it cannot. */
  async checkLockTtl(session: string, ttlMs: number): Promise<Failure | undefined> {
    const status = await this.statusOf(session);
    if (isFailure(status)) return status;
    // 0.1.0 gives only the time left, and the session's TTL is at least that.
    if (ttlMs <= (status.ttlMs ?? status.remainingMs)) return undefined;
    return status.ttlMs === undefined ? OWNER_TOO_OLD : ttlTooLong(ttlMs, status.ttlMs);
  }

  end(session: string): void {
    if (this.pending.has(session)) this.endedWhileRegistering.add(session);
    this.locks.endSession(session);
  }

  checkDue(): void {
    for (const session of this.registered.due(this.now())) {
      if (this.checking.size >= MAX_CHECKS_AT_ONCE) return;
      if (!this.checking.has(session)) void this.check(session);
    }
  }

  private async verifyAndRegister(session: string, contact: Contact): Promise<Failure | undefined> {
    const status = await this.statusOf(session, contact);
    this.pending.delete(session);
    if (this.endedWhileRegistering.delete(session)) return SESSION_ENDED;
    if (isFailure(status)) return status;
    this.registered.add(session, this.now() + status.remainingMs);
    return undefined;
  }

  private async check(session: string): Promise<void> {
    this.checking.add(session);
    const status = await this.statusOf(session);
    this.checking.delete(session);
    if (!isFailure(status)) this.registered.postpone(session, this.now() + status.remainingMs);
    else if (status.code === 'session_ended') this.end(session);
    else this.registered.postpone(session, this.now() + RETRY_MS);
  }

  private statusOf(session: string, contact?: Contact): Promise<ReplyTo<'verify'>> {
    return this.verify(session, contact).catch(() =>
      failure('outcome_unknown', "the session's shard did not answer"),
    );
  }
}
