import { Problem } from '../../core/errors.js';
import type { Budget } from '../../core/routing/budget.js';
import { RoutedKey } from '../../core/routing/routed-key.js';
import { backoffMs } from '../../core/time/durations.js';
import { monotonicMs } from '../../runtime/clock.js';
import type { AssignmentCache } from '../assignments/assignment-cache.js';
import type { Call } from '../routing/call.js';
import type { IssuedSessions } from '../routing/issued-sessions.js';
import { MAX_RETRY_DELAY_MS, type Router } from '../routing/router.js';
import { NotDelivered, type HttpResponse } from '../transport/messages.js';

export interface FirstRequestOptions {
  set: AssignmentCache;
  router: Router;
  issued: IssuedSessions;
  /** The calls that wait for an owner. */
  buffer: Budget;
}

/**
 * Routes a request that has no key, and may begin a session, by a new one. Nobody knows that key yet, so a request
 * that is refused gets another elsewhere, and waits only when every member has refused it.
 */
export async function routeFirstRequest(
  { set, router, issued, buffer }: FirstRequestOptions,
  call: Call,
): Promise<{ key: string; response: HttpResponse }> {
  const refused = new Set<string>();
  let whyNot = 'no pod can take a new session';
  call.sessionStep = 'first';
  for (let rounds = 1; ;) {
    const tried = set.current;
    const drawn = tried && issued.newKey(tried, refused);
    call.admit(router.destinationOf(set, drawn?.owner));
    await call.holdBody();
    if (drawn) {
      const { key, shard, owner } = drawn;
      try {
        return { key, response: await router.sendOnce(set, owner, shard, new RoutedKey(key), call) };
      } catch (error) {
        if (!(error instanceof NotDelivered) || call.upload) throw error;
        whyNot = error.message;
        call.retries++;
        refused.add(owner.id);
      }
    } else {
      refused.clear();
      const retryAtMs = monotonicMs() + backoffMs(rounds++, MAX_RETRY_DELAY_MS, Math.random());
      const leaveBuffer = buffer.take(call, call.bytes);
      if (set.current === tried)
        await call.during(
          'owner',
          set.changed.sleepUntil(Math.min(retryAtMs, call.waitUntilMs), call.hungUp),
          whyNot,
        );
      leaveBuffer();
    }
    if (call.hangUp.aborted || monotonicMs() >= call.waitUntilMs) throw new Problem('no_owner', whyNot);
  }
}
