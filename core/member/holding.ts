import type { Grant } from './grant.js';
import type { ReleaseGate } from './release-gate.js';
import type { Work } from './work.js';

/** Holds up the release of one grant. `end` must be called once. */
export interface Hold {
  epoch: number;
  /** A probe is none. */
  work: Work | undefined;
  /** If the app has not answered, `busyForMs` is how long it may still be at work. */
  end: (nowMs: number, busyForMs?: number) => void;
  /** For what a release may close, such as a subscription: the shard no longer stays in service for it. */
  endWork: (nowMs: number) => void;
}

export interface Release {
  begunAtMs: number;
  /** When the work that is still in the shard is cut. */
  workEndsAtMs: number;
  /** The app was promised the shard until then, before the release began. */
  promisedUntilMs: number;
  /** When the app is cut off. */
  deadlineMs: number;
  gate: ReleaseGate;
  /** The named streams that were told `closing`, and may have calls in flight that no sidecar has routed. */
  busyClients: Set<string>;
  /** Those streams must be told `closing` again, since a routed call may have left a handler running in the app. */
  mustAskAgain: boolean;
  /** Who has said `released`. A stream with no name is `undefined`. */
  confirmedBy: Set<string | undefined>;
}

/** What a member knows of one of its grants. */
export interface Holding extends Grant {
  sequence: number;
  /** It waits for its last owner's state, or for the app to forget its own. Nothing has been done for it. */
  isStarting: boolean;
  /** Whether the app has been told `acquired`, and not yet `lost`. */
  announced: boolean;
  /** Routed calls in flight, open sessions and holds. */
  calls: number;
  /** `AppLink.exits` and `AppLink.interruptions` when the grant began. */
  appExits: number;
  appInterruptions: number;
  /** Until then, the state may hold half of a call that was given up before the app had answered it. */
  tornUntilMs: number;
  /** Set while the shard is to move, and its release has yet to begin. Only a leaving pod's move has a finite deadline. */
  move?: { sinceMs: number; deadlineMs: number; timeoutMs: number };
  release?: Release;
}

export function msLeft({ deadlineMs }: Release, nowMs: number): number {
  return Math.max(0, Math.floor(deadlineMs - nowMs));
}
