/**
 * Follows another machine's clock, so that a time which one pod stores means the same to the next. The estimate changes
 * only when a reading rules it out, so a slow response never makes it worse.
 */
export class SharedClock {
  /** The first estimate is the local wall clock minus the monotonic one. */
  constructor(private offsetMs: number) {}

  at(monotonicMs: number): number {
    return Math.floor(monotonicMs + this.offsetMs);
  }

  /** The other clock read `remoteMs` at some moment between the two monotonic times. */
  observe(remoteMs: number, sentAtMs: number, respondedAtMs: number): void {
    this.offsetMs = Math.min(remoteMs - sentAtMs, Math.max(remoteMs - respondedAtMs, this.offsetMs));
  }
}
