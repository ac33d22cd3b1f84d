import { randomBytes } from 'node:crypto';
import { Problem } from '../../core/errors.js';
import { ABANDONED_CALL_MS, MAX_SESSION_ID_BYTES, MAX_SESSIONS } from '../../core/limits.js';
import { ABOUT } from '../../core/member/work.js';
import { sessionLimits } from '../../core/resource/spec.js';
import { HEADER, headerValue, type RawHeaders } from '../../core/http/headers.js';
import { formatHandle } from '../../core/sessions/handle.js';
import { SessionTable, type PinnedSession, type SessionEnd } from '../../core/sessions/table.js';
import { sleep } from '../../runtime/waiting.js';
import { monotonicMs } from '../../runtime/clock.js';
import type { AssignmentCache } from '../assignments/assignment-cache.js';
import type { Membership } from '../member/membership.js';
import type { SidecarMetrics } from '../metrics/metrics.js';
import { whenOver } from '../transport/responses.js';
import { discard, type HttpResponse } from '../transport/messages.js';
import type { Ended, Notifier } from './notifier.js';

const SWEEP_MS = 250;

export interface SessionsOptions {
  notifier: Notifier;
  cache: AssignmentCache;
  membership: Membership;
  metrics: SidecarMetrics;
}

interface CompletedCall {
  key: string;
  shard: number;
  epoch: number;
  session?: PinnedSession;
  isFromIngress?: boolean;
  /** The caller has left, and has no Idempotency-Key with which to get the response later. */
  isAbandoned?: boolean;
}

/** The sessions that this pod's app has opened. */
export class Sessions {
  readonly table = new SessionTable((session, reason) => void this.onEnd(session, reason));

  constructor(private readonly options: SessionsOptions) {}

  async run(signal: AbortSignal): Promise<void> {
    while (!signal.aborted) {
      this.table.expire(sessionLimits(this.options.cache.current?.spec), monotonicMs());
      this.endOverdue();
      await sleep(SWEEP_MS, signal);
    }
    this.options.notifier.close();
  }

  /** Acts on what the app's response says of sessions, and returns the response as the caller is to get it. */
  settle(response: HttpResponse, appHeaders: RawHeaders, call: CompletedCall): HttpResponse {
    const id = headerValue(appHeaders, HEADER.session);
    const isOver = headerValue(appHeaders, HEADER.sessionEnd) !== undefined;
    const known = id === undefined ? call.session : this.table.named(call.key, id);
    if (isOver) {
      if (known) this.table.end(known, 'finished');
      return { ...response, headers: [...response.headers, 'Shardset-Session-End', 'true'] };
    }
    if (id === undefined) return response;
    try {
      // A session that has ended during its own call stays ended.
      const handle = known?.handle ?? (id === call.session?.id ? call.session.handle : this.open(id, call));
      // The caller cannot use the session before it has this response, so it is not idle until then.
      const entered = this.table.enter(handle, call.key);
      if (entered) whenOver(response, () => entered.leave(monotonicMs()));
      return { ...response, headers: [...response.headers, 'Shardset-Session', handle] };
    } catch (error) {
      discard(response);
      void this.tell({ ...call, id }, 'refused');
      throw error;
    }
  }

  /** A session that lasted until its shard is lost would leave the app no time to let go, or to give its state. */
  private endOverdue(): void {
    const { member } = this.options.membership;
    for (const shard of this.table.shards)
      if (monotonicMs() >= (member.workEndsAtMs(shard) ?? Infinity)) this.table.endAll('shard_lost', shard);
  }

  private open(id: string, { key, shard, epoch, isFromIngress, isAbandoned }: CompletedCall): string {
    const { cache, membership } = this.options;
    const refused = (why: string): Problem => new Problem('session_refused', why);
    if (!cache.current?.spec.sessions) throw refused(`ShardSet ${cache.name} has no spec.sessions`);
    // Nobody could continue it, and it would hold up handoffs.
    if (isFromIngress) throw refused('a caller of the front door cannot have a session');
    if (isAbandoned) throw refused('the caller has left');
    if (id === '' || id.length > MAX_SESSION_ID_BYTES)
      throw refused(`the app's session id must be 1 to ${MAX_SESSION_ID_BYTES} bytes`);
    if (this.table.isFull) throw refused(`${MAX_SESSIONS} sessions are open`);
    if (this.table.hasItsShare(key)) throw refused(`this key has its share of the ${MAX_SESSIONS} sessions`);
    const { member } = membership;
    const hold = member.hold(shard, monotonicMs(), 'session', key, ABOUT.session);
    if (hold?.epoch !== epoch || member.id === undefined) {
      hold?.end(monotonicMs());
      throw refused('the shard was lost meanwhile');
    }
    const handle = formatHandle({
      memberId: member.id,
      epoch,
      secret: randomBytes(16).toString('base64url'),
    });
    this.table.open({ handle, id, key, shard, hold }, monotonicMs());
    return handle;
  }

  /** The hold lasts until the app has heard, so that its clean-up comes before a handoff. */
  private async onEnd(session: PinnedSession, reason: SessionEnd): Promise<void> {
    this.options.metrics.sessionsEnded.inc({ reason });
    const telling = reason === 'finished' ? undefined : this.tell(session, reason);
    // Always after a wait: a session can end inside an event of the member, which must not be changed there.
    const isUnanswered = await (reason === 'app_lost' ? undefined : telling);
    this.options.membership.change((_member, nowMs) =>
      session.hold.end(nowMs, isUnanswered ? ABANDONED_CALL_MS : 0),
    );
  }

  private tell(session: Ended, reason: string): Promise<boolean> {
    return this.options.notifier.tell(
      sessionLimits(this.options.cache.current?.spec).endPath,
      session,
      reason,
    );
  }
}
