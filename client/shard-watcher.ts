import { randomBytes } from 'node:crypto';
import { readLines } from '../core/data/lines.js';
import type { Grant } from '../core/member/holdings.js';
import type { SidecarHttp } from './http.js';
import { noteClosing } from './last-work.js';
import { backOff, nextTurn, whenAborted } from './pause.js';
import { GrantHandlers, type LastRuns, type GrantHandler } from './grant-handlers.js';

const MAX_EVENT_BYTES = 16 * 1024 * 1024;
const STREAM_SILENCE_MS = 5000;
/** As many as fit in one JSON body. */
const IDLE_SHARDS_PER_CALL = 1000;
const CLOSE_TIMEOUT_MS = 30_000;

type Releasing = Grant & { timeoutMs: number; transfer?: boolean };
type EventData = Releasing & {
  elapsedMs: number;
  validForMs?: number;
  shards: Grant[];
  releasing: Releasing[];
};

/** Follows `/v1/events`, runs the handlers for each shard, and acknowledges a release when they have ended. */
export class ShardWatcher {
  private readonly handlers: GrantHandler[] = [];
  private readonly runs = new Map<number, GrantHandlers>();
  private readonly lastRuns = new Map<number, LastRuns>();
  /** The open stream's name. The sidecar waits for each named stream, so no other client can answer for this one. */
  private name = '';
  private idle: Grant[] = [];
  private readonly closed = new AbortController();
  /** Aborting it drops the stream, and the next one starts from a snapshot. */
  private stream = new AbortController();
  private validUntilMs = 0;
  private timer: NodeJS.Timeout | undefined;
  private closing = false;

  constructor(
    private readonly http: SidecarHttp,
    private readonly onError: (error: unknown) => void,
    private readonly onAcquired: (grant: Grant) => void,
  ) {}

  add(handler: GrantHandler): void {
    if (this.handlers.push(handler) === 1) void this.follow();
    for (const handlers of this.runs.values()) handlers.start(handler);
  }

  /** The stream stays open meanwhile, so that the handlers can flush under a valid promise. */
  async close(): Promise<void> {
    this.closing = true;
    const runs = [...this.runs.values()];
    for (const handlers of runs) handlers.release(performance.now() + CLOSE_TIMEOUT_MS);
    const timeout = AbortSignal.timeout(CLOSE_TIMEOUT_MS);
    await Promise.race([
      Promise.all([...this.lastRuns.values()].flatMap((ofShard) => [...ofShard.values()])),
      whenAborted(timeout),
    ]);
    this.closed.abort();
    this.stream.abort();
    this.loseAll('lost');
  }

  private async follow(): Promise<void> {
    for (let failures = 1; !this.closed.signal.aborted; failures++) {
      const { signal } = (this.stream = new AbortController());
      this.name = randomBytes(9).toString('base64url');
      // Every time in an event counts from here, so one that is read late cannot promise too much.
      const openedAtMs = performance.now();
      try {
        const body = await this.http.open({
          method: 'GET',
          path: `/v1/events?client=${this.name}`,
          signal,
          silenceMs: STREAM_SILENCE_MS,
        });
        let type = '';
        for await (const line of readLines(body, MAX_EVENT_BYTES)) {
          if (signal.aborted) break;
          if (line.startsWith('event: ')) type = line.slice('event: '.length);
          if (!line.startsWith('data: ')) continue;
          this.apply(type, JSON.parse(line.slice('data: '.length)) as EventData, openedAtMs);
          failures = 1;
        }
      } catch {
        // The sidecar is starting, restarting or frozen. It is enough to hold nothing meanwhile.
      }
      this.loseAll('lost');
      await backOff(failures, 1000, this.closed.signal);
    }
  }

  private apply(type: string, data: EventData, openedAtMs: number): void {
    const sentAtMs = openedAtMs + data.elapsedMs;
    // A late heartbeat must not paper over a lapse.
    if (!this.checkClock()) return;
    if (data.validForMs !== undefined) {
      this.validUntilMs = sentAtMs + data.validForMs;
      this.watchClock();
    }
    if (type === 'acquired') this.acquire(data);
    else if (type === 'closing') void this.closeShard(data, sentAtMs);
    else if (type === 'releasing') this.release(data, sentAtMs);
    else if (type === 'lost') this.lose(data.shard, 'lost');
    else if (type === 'snapshot') {
      for (const grant of data.shards) this.acquire(grant);
      for (const grant of data.releasing) this.release(grant, sentAtMs);
    }
  }

  private watchClock(): void {
    clearTimeout(this.timer);
    const leftMs = this.validUntilMs - performance.now();
    if (leftMs > 0) this.timer = setTimeout(() => this.checkClock() && this.watchClock(), Math.ceil(leftMs));
    else this.checkClock();
  }

  /** Returns false if the sidecar's promise has just run out. */
  private checkClock(): boolean {
    if (this.runs.size === 0 || performance.now() < this.validUntilMs) return true;
    this.stream.abort();
    this.loseAll('expired');
    return false;
  }

  private acquire({ shard, epoch }: Grant): void {
    this.onAcquired({ shard, epoch });
    if (this.closing) return;
    this.lose(shard, 'lost');
    const lastRuns = this.lastRuns.get(shard) ?? (new Map() as LastRuns);
    this.lastRuns.set(shard, lastRuns);
    const handlers = new GrantHandlers(shard, epoch, lastRuns, () => this.checkClock(), this.onError);
    this.runs.set(shard, handlers);
    if (this.checkClock()) for (const handler of this.handlers) handlers.start(handler);
  }

  private async closeShard({ shard, epoch, timeoutMs }: Releasing, sentAtMs: number): Promise<void> {
    const handlers = this.runs.get(shard);
    handlers?.close(sentAtMs + timeoutMs);
    if (handlers) noteClosing(handlers);
    const client = this.name;
    // Routed messages come first, since their handlers may tell more.
    await Promise.allSettled(handlers?.routed.items ?? []);
    await handlers?.unrouted.none();
    if (client !== this.name || this.idle.push({ shard, epoch }) > 1) return;
    await nextTurn();
    while (this.idle.length > 0) {
      const body = JSON.stringify({ client, shards: this.idle.splice(0, IDLE_SHARDS_PER_CALL) });
      void this.tell('/v1/idle', body);
    }
  }

  /** Without it, the sidecar goes on at its deadline. */
  private async tell(path: string, body: string): Promise<void> {
    await this.http.call({ method: 'POST', path, body, isBrief: true }).catch(() => undefined);
  }

  private release({ shard, epoch, timeoutMs, transfer }: Releasing, sentAtMs: number): void {
    const handlers = this.runs.get(shard);
    handlers?.release(sentAtMs + timeoutMs, transfer);
    const path = `/v1/shards/${shard}/released?client=${this.name}`;
    const running = handlers ? [handlers.ended()] : [...(this.lastRuns.get(shard)?.values() ?? [])];
    void Promise.all(running).then(() => {
      // After this call another pod may own the shard at any moment.
      if (handlers && this.runs.get(shard) === handlers) this.lose(shard, 'lost');
      return this.tell(path, JSON.stringify({ epoch }));
    });
  }

  private lose(shard: number, why: 'lost' | 'expired'): void {
    const handlers = this.runs.get(shard);
    this.runs.delete(shard);
    handlers?.lose(why);
  }

  private loseAll(why: 'lost' | 'expired'): void {
    clearTimeout(this.timer);
    this.validUntilMs = 0;
    for (const shard of [...this.runs.keys()]) this.lose(shard, why);
  }
}
