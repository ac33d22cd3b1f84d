/** `refused` means that nothing listens on the app's port; `failed` is any other bad result. */
export type ProbeResult = 'ok' | 'refused' | 'failed';

const FAILURES_TO_UNHEALTHY = 3;

/** What the sidecar knows about its app, and what it has promised it. */
export class AppLink {
  /** `closed`: the app is not listening, so it is starting, stopping or dead. `unhealthy`: it may be frozen. */
  health: 'up' | 'closed' | 'unhealthy';
  /** The latest time until which an answer to a poll said the app may act. */
  polledUntilMs = -Infinity;
  /** The same for the event stream. */
  streamedUntilMs = -Infinity;
  private streams = 0;
  private failures = 0;

  constructor(probed: boolean) {
    this.health = probed ? 'closed' : 'up';
  }

  get attached(): boolean {
    return this.streams > 0;
  }

  get promisedUntilMs(): number {
    return Math.max(this.polledUntilMs, this.streamedUntilMs);
  }

  attach(): void {
    this.streams++;
  }

  detach(): void {
    this.streams--;
  }

  recordProbe(result: ProbeResult): void {
    this.failures = result === 'failed' ? this.failures + 1 : 0;
    if (result === 'ok') this.health = 'up';
    else if (result === 'refused') this.health = 'closed';
    else if (this.failures >= FAILURES_TO_UNHEALTHY) this.health = 'unhealthy';
    // With its port and its streams all closed the app has exited, and nobody holds the stream's promise.
    if (result === 'refused' && !this.attached) this.streamedUntilMs = -Infinity;
  }
}
