const LONGEST_STEP_MS = 500;

/**
 * Counts the time for which a shard has been able to serve, from 0 at its loading. It stands still while the
 * process or the database stalls, since no heartbeat could be answered then. It never outruns real time.
 */
export class ServingClock {
  private servedMs = 0;

  constructor(private tickedAtMs: number) {}

  at(monotonicMs: number): number {
    return this.servedMs + Math.min(monotonicMs - this.tickedAtMs, LONGEST_STEP_MS);
  }

  tick(monotonicMs: number): void {
    this.servedMs = this.at(monotonicMs);
    this.tickedAtMs = monotonicMs;
  }
}
