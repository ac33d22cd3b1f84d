import { silentAfterMs } from '../time/durations.js';
import type { Pass } from './pass.js';

/** `unproven`: this leader has yet to see the member renew. */
export type Liveness = 'renewing' | 'unproven' | 'silent';

export function livenessOf(memberId: string, pass: Pass): Liveness {
  const observed = pass.memory.observedLeases.get(memberId);
  if (!observed?.current) return 'silent';
  const { renewedAtMs, seenRenewing, lease } = observed;
  const periodMs = silentAfterMs(lease.leaseSeconds);
  if (seenRenewing && !pass.deadlines.passedOrSchedule(renewedAtMs + periodMs)) return 'renewing';
  return pass.deadlines.passedOrSchedule(Math.max(renewedAtMs, pass.watchingSinceMs) + periodMs)
    ? 'silent'
    : 'unproven';
}
