import { silentAfterMs } from '../time/durations.js';

/** `refused` means that nothing listens on the app's port; `failed` is any other bad result. */
export type ProbeResult = 'ok' | 'refused' | 'failed';

/** `closed`: the app is not listening, so it is starting, stopping or dead. `unhealthy`: it may be frozen. */
export type AppHealth = 'up' | 'closed' | 'unhealthy';

export const FAILURES_TO_UNHEALTHY = 3;
/** Even under a short lease, an app may block for this long. */
const MIN_SILENCE_MS = 3000;
const MAX_KNOWN_PROCESSES = 256;

/**
 * How long a stream that shows the app to be alive may go without doing so. The rest of the lease is for the sidecar's
 * last promise to run out. `busyMs` is what the user has said that the app may need.
 */
export function longestSilenceMs(leaseSeconds: number, busyMs = 0): number {
  return Math.max(silentAfterMs(leaseSeconds), MIN_SILENCE_MS, busyMs);
}

/** What the sidecar knows about its app, and what it has promised it. */
export class AppLink {
  /** What the probes of its port say. */
  probed: AppHealth;
  /** One of its processes has promised to show that it is alive, and has stopped doing so. */
  isSilent = false;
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
  /** How often it has stopped listening, or said that it is a new process. A process that starts anew has none of its state. */
  exits = 0;
  private streams = 0;
  private failures = 0;
  /** The latest processes that have said that they are new, oldest first. */
  private processes: string[] = [];

  constructor(probed: boolean) {
    this.probed = probed ? 'closed' : 'up';
  }

  /** The kernel accepts connections for a frozen process, so no probe overrules its silence. */
  get health(): AppHealth {
    return this.isSilent ? 'unhealthy' : this.probed;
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

  /** Returns false for a repeat. */
  recordProcess(id: string): boolean {
    if (this.processes.includes(id)) return false;
    this.processes = [...this.processes, id].slice(-MAX_KNOWN_PROCESSES);
    this.exits++;
    return true;
  }

  recordProbe(result: ProbeResult): void {
    this.failures = result === 'failed' ? this.failures + 1 : 0;
    if (result === 'refused' && this.probed !== 'closed') this.exits++;
    if (result === 'ok') this.probed = 'up';
    else if (result === 'refused') this.probed = 'closed';
    else if (this.failures >= FAILURES_TO_UNHEALTHY) this.probed = 'unhealthy';
    // With its port and its streams all closed the app has exited, and nobody holds the stream's promise.
    if (result === 'refused' && !this.attached) {
      this.streamedUntilMs = -Infinity;
      this.detachedUntilMs = -Infinity;
    }
  }
}
