import type { MemberLease } from '../member/record.js';
import type { PlanInput } from '../placement/plan.js';
import type { Status } from '../resource/status.js';
import type { Deadlines } from '../time/deadlines.js';
import type { Instant } from '../time/durations.js';
import type { SetMemory } from './memory.js';
import type { PodFacts } from './pods.js';

/** A request to the API server whose response a later pass needs. */
export type Check =
  | { kind: 'readPod'; pod: string; podUid: string }
  | { kind: 'readPodHistory'; pod: string; podUid: string }
  | { kind: 'readNode'; node: string }
  | { kind: 'readLease'; memberId: string }
  | { kind: 'revoke'; lease: MemberLease }
  | { kind: 'deleteLease'; lease: MemberLease };

/** Becomes a line in the log, and a Kubernetes Event. */
export interface Notice {
  type: 'Normal' | 'Warning';
  reason: string;
  message: string;
  /** Nobody has to act on it, so it gets no Event. */
  logOnly?: true;
}

/** Read only for a set that avoids cordoned nodes. */
export interface Nodes {
  cordoned: ReadonlySet<string>;
  /** Why `cordoned` may be out of date. */
  fault?: string;
}

/** What the steps of one pass over one ShardSet share. */
export interface Pass extends Instant, Pick<PlanInput, 'random' | 'runModule'> {
  leader: Status['leader'];
  /** When this leader was elected, or came out of its last outage. A member's silence counts only from then. */
  watchingSinceMs: number;
  /** When this leader took over from another one, or -Infinity if it is the first. */
  tookOverAtMs: number;
  memory: SetMemory;
  /** Every pod in the namespace, by UID. */
  pods: ReadonlyMap<string, PodFacts>;
  nodes: Nodes;
  deadlines: Deadlines;
  checks: Check[];
}
