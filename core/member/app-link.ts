/** `refused` means that nothing listens on the app's port; `failed` is any other bad result. */
export type ProbeResult = 'ok' | 'refused' | 'failed';

export const FAILURES_TO_UNHEALTHY = 3;

/** What the sidecar knows about its app, and what it has promised it. */
export class AppLink {
  /** `closed`: the app is not listening, so it is starting, stopping or dead. `unhealthy`: it may be frozen. */
  health: 'up' | 'closed' | 'unhealthy';
  /** The latest time until which a response to a poll said the app may act. */
  polledUntilMs = -Infinity;
  /** The same for the event stream. */
  streamedUntilMs = -Infinity;
  /** The same for named streams that have closed. A `released` from another stream cannot end that promise. */
  detachedUntilMs = -Infinity;
  /** The names of the open streams that have one. A release waits for each of these. */
  readonly clients = new Set<string>();
  /** Rises whenever a stream opens or closes. */
  version = 0;
  /** How often an attached app has had to take all its shards for lost: a named stream closed, or the lease lapsed. */
  interruptions = 0;
  /** How often it has stopped listening. A process that starts anew has none of its state. */
  exits = 0;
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

  attach(client?: string): void {
    this.streams++;
    this.version++;
    if (client !== undefined) this.clients.add(client);
  }

  detach(client?: string, promisedUntilMs = -Infinity): void {
    this.streams--;
    this.version++;
    if (client === undefined) return;
    this.interruptions++;
    this.clients.delete(client);
    this.detachedUntilMs = Math.max(this.detachedUntilMs, promisedUntilMs);
  }

  recordProbe(result: ProbeResult): void {
    this.failures = result === 'failed' ? this.failures + 1 : 0;
    if (result === 'refused' && this.health !== 'closed') this.exits++;
    if (result === 'ok') this.health = 'up';
    else if (result === 'refused') this.health = 'closed';
    else if (this.failures >= FAILURES_TO_UNHEALTHY) this.health = 'unhealthy';
    // With its port and its streams all closed the app has exited, and nobody holds the stream's promise.
    if (result === 'refused' && !this.attached) {
      this.streamedUntilMs = -Infinity;
      this.detachedUntilMs = -Infinity;
    }
  }
}
