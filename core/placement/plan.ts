import type { Labels } from '../kube/objects.js';
import type { MoveReason } from '../resource/moves.js';
import type { Spec } from '../resource/spec.js';
import type { MemberState } from '../resource/status.js';

export interface PlanMember {
  id: string;
  pod: string;
  labels: Labels;
  state: MemberState | undefined;
  /** `keep`: nothing moves to or from it. `shed`: it gives its shards up once another member can take them. */
  role: 'receive' | 'keep' | 'shed';
  newestRevision: boolean;
  /** The shards that it owns and keeps, ascending. */
  shards: readonly number[];
  releasing: readonly number[];
}

/** What an earlier plan meant for a shard that is on its way. Losing it costs a move at worst. */
export interface PendingMove {
  reason?: MoveReason;
  /** Where it should go. Without one, it goes to whoever is emptiest by then. */
  pod?: string;
  /** Until then the shard waits for that pod, with no owner. */
  waitUntilMs?: number;
}

export interface PlanInput {
  spec: Spec;
  members: readonly PlanMember[];
  /** How many pods are of the newest revision, while revisions are mixed. */
  newPods: number | undefined;
  /** The newest revision is no canary, however few its pods. */
  isNewestStable?: boolean;
  /** Indexed by shard, and NaN until measured. Absent while no shard has had any load. */
  loads: ArrayLike<number> | undefined;
  /** Whether the last plan left moves under way or undone. */
  isRebalancing: boolean;
  /** The caller has removed those whose wait is over. */
  pendingMoves: ReadonlyMap<number, PendingMove>;
  /** The shards that have long work, and those of them that the last plan wanted to move. */
  longWork?: { busy: ReadonlySet<number>; postponed: ReadonlySet<number> };
  /** The shards that are due another pod. */
  saturated: readonly number[];
  /** The most moves to begin, besides those that maintenance or a pod's state calls for. */
  budget: number;
  /** Runs the user's module of this name. It may throw, or return anything. */
  runModule: (name: string, input: unknown) => unknown;
  /** From 0 to 1. */
  random: () => number;
}

export interface PlanNote {
  reason: string;
  message: string;
}

export interface Plan {
  /** By member id. */
  grants: Map<string, number[]>;
  releases: Map<string, number[]>;
  /** For each shard that is released here. */
  pendingMoves: Map<number, PendingMove>;
  budgetSpent: number;
  /** Whether nothing is left to move once all of this has happened. */
  even: boolean;
  /** Why the strategy was not asked to balance. */
  notBalancing: PlanNote | undefined;
  /** The pods whose shards are waiting for them to restart. */
  awaited: string[];
  unmet: PlanNote[];
  strategyFault: PlanNote | undefined;
}
