/** With no request for this long, the balancers are taken to have let go of the pod. */
export const QUIET_MS = 1000;
/** A caller that dials the pod itself never lets go. */
const MAX_EXTRA_MS = 10_000;

/** When the door of a stopping sidecar may close, once its least wait has ended. */
export function closesAtMs(leastWaitEndedAtMs: number, lastRequestAtMs: number): number {
  return Math.min(lastRequestAtMs + QUIET_MS, leastWaitEndedAtMs + MAX_EXTRA_MS);
}
