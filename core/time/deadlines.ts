/** Collects the earliest time at which a pass has to run again. */
export class Deadlines {
  nextMs = Infinity;

  constructor(private readonly nowMs: number) {}

  /** Asks for another pass at that time, unless it has come already. */
  schedule(atMs: number): void {
    if (atMs > this.nowMs) this.nextMs = Math.min(this.nextMs, atMs);
  }

  hasPassed(atMs: number): boolean {
    return this.nowMs >= atMs;
  }

  /** For a rule that waits. It schedules a pass for the end of the wait, and returns whether that has come. */
  waitUntil(atMs: number): boolean {
    this.schedule(atMs);
    return this.hasPassed(atMs);
  }
}
