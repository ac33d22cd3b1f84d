/** Collects the earliest time at which a pass has to run again. */
export class Deadlines {
  nextMs = Infinity;

  constructor(private readonly nowMs: number) {}

  /** Asks for another pass at that time, unless it has come already. */
  schedule(atMs: number): void {
    if (atMs > this.nowMs) this.nextMs = Math.min(this.nextMs, atMs);
  }

  /** For a rule that waits: true once the time has come, and until then it schedules a pass for that time. */
  passedOrSchedule(atMs: number): boolean {
    this.schedule(atMs);
    return this.nowMs >= atMs;
  }
}
