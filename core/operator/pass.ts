import type { MemberLease } from '../member/record.js';
import type { Status } from '../resource/status.js';
import type { Deadlines, Instant } from '../time.js';
import type { SetMemory } from './memory.js';
import type { PodFacts } from './pods.js';

export interface Leadership {
  leader: Status['leader'];
  /** The election, or the end of this leader's last outage. Nobody's silence counts from before it. */
  watchingSinceMs: number;
  /** When this leader took over from another one, or -Infinity if it is the first. */
  tookOverAtMs: number;
}

/** A request to the API server whose answer a later pass needs. */
export type Check =
  | { kind: 'readPod'; pod: string; podUid: string }
  | { kind: 'readLease'; memberId: string }
  | { kind: 'revoke'; lease: MemberLease }
  | { kind: 'deleteLease'; lease: MemberLease };

/** Becomes a Kubernetes Event. */
export interface Notice {
  type: 'Normal' | 'Warning';
  reason: string;
  message: string;
}

/** What the steps of one pass over one ShardSet share. */
export interface Pass extends Instant, Leadership {
  memory: SetMemory;
  /** Every pod in the namespace, by UID. */
  pods: ReadonlyMap<string, PodFacts>;
  deadlines: Deadlines;
  checks: Check[];
}

/** Names a few and counts the rest, so that a message stays short in any set. */
export function nameSome(names: readonly string[]): string {
  const sorted = names.toSorted();
  const rest = sorted.length > 3 ? ` and ${sorted.length - 3} more` : '';
  return sorted.slice(0, 3).join(', ') + rest;
}
