import type { Guests } from './guests.js';
import { MAX_SESSIONS_PER_SHARD } from './limits.js';
import type { Locks } from './locks.js';
import { failure, isFailure, SESSION_ENDED, type Contact, type Failure, type ReplyTo } from './protocol.js';

const MAX_CHECKS_AT_ONCE = 256;
const RETRY_MS = 1000;

/** Asks the session's own shard. It rejects if that gives no answer. */
export type Verify = (session: string, contact?: Contact) => Promise<ReplyTo<'verify'>>;

/** How a shard with locks learns whether their sessions live. It frees nothing on a deadline alone. */
export class SessionChecks {
  private readonly admissions = new Map<string, Promise<Failure | undefined>>();
  /** Admissions whose answer, "alive", has been overtaken by the news that the session has ended. */
  private readonly overtaken = new Set<string>();
  private readonly checking = new Set<string>();

  constructor(
    private readonly guests: Guests,
    private readonly locks: Locks,
    private readonly verify: Verify,
    private readonly now: () => number,
  ) {}

  /**
   * Makes the session a guest, or says why not. A shard forgets a session's attempts when it ends, so it must
   * ask for itself: the caller's word may be from before that.
   */
  async admit(session: string, contact: Contact): Promise<Failure | undefined> {
    if (this.guests.has(session)) return undefined;
    let admission = this.admissions.get(session);
    if (!admission) {
      if (this.guests.size + this.admissions.size >= MAX_SESSIONS_PER_SHARD)
        return failure('full', `a shard's locks serve at most ${MAX_SESSIONS_PER_SHARD} sessions`);
      this.admissions.set(session, (admission = this.askToAdmit(session, contact)));
    }
    return admission;
  }

  end(session: string): void {
    if (this.admissions.has(session)) this.overtaken.add(session);
    this.locks.endSession(session);
  }

  checkDue(): void {
    for (const session of this.guests.due(this.now())) {
      if (this.checking.size >= MAX_CHECKS_AT_ONCE) return;
      if (!this.checking.has(session)) void this.check(session);
    }
  }

  private async askToAdmit(session: string, contact: Contact): Promise<Failure | undefined> {
    const verdict = await this.verdictOn(session, contact);
    this.admissions.delete(session);
    if (this.overtaken.delete(session)) return SESSION_ENDED;
    if (isFailure(verdict)) return verdict;
    this.guests.admit(session, this.now() + verdict.remainingMs);
    return undefined;
  }

  private async check(session: string): Promise<void> {
    this.checking.add(session);
    const verdict = await this.verdictOn(session);
    this.checking.delete(session);
    if (!isFailure(verdict)) this.guests.postpone(session, this.now() + verdict.remainingMs);
    else if (verdict.code === 'session_ended') this.end(session);
    else this.guests.postpone(session, this.now() + RETRY_MS);
  }

  private verdictOn(session: string, contact?: Contact): Promise<ReplyTo<'verify'>> {
    return this.verify(session, contact).catch(() =>
      failure('outcome_unknown', "the session's shard did not answer"),
    );
  }
}
