/**
 * Follows another machine's clock, so that times which one pod stores mean the same to the next. It keeps its
 * estimate for as long as the readings allow it, so a slow answer never makes it worse.
 */
export class SharedClock {
  /** Begins as the local wall clock less the monotonic one. */
  constructor(private offsetMs: number) {}

  at(monotonicMs: number): number {
    return Math.floor(monotonicMs + this.offsetMs);
  }

  /** The other clock read `remoteMs` at some moment between the two monotonic times. */
  observe(remoteMs: number, sentAtMs: number, respondedAtMs: number): void {
    this.offsetMs = Math.min(remoteMs - sentAtMs, Math.max(remoteMs - respondedAtMs, this.offsetMs));
  }
}
