import { readLines } from '../core/lines.js';
import type { Grant } from '../core/member/holdings.js';
import type { SidecarHttp } from './http.js';
import { backOff, whenAborted } from './pause.js';
import { ShardRun, type ShardHandler } from './shard-run.js';

const MAX_EVENT_BYTES = 16 * 1024 * 1024;
const STREAM_SILENCE_MS = 5000;
const CLOSE_TIMEOUT_MS = 30_000;

type Releasing = Grant & { timeoutMs: number };
type EventData = Releasing & {
  elapsedMs: number;
  validForMs?: number;
  shards: Grant[];
  releasing: Releasing[];
};

/** Follows `/v1/events`, runs the handlers for each shard, and acknowledges a release when they have ended. */
export class ShardWatcher {
  private readonly handlers: ShardHandler[] = [];
  private readonly runs = new Map<number, ShardRun>();
  /** By shard: the last run, until its handlers have ended. */
  private readonly ending = new Map<number, Promise<void>>();
  private readonly closed = new AbortController();
  /** Aborting it drops the stream, and the next one starts from a snapshot. */
  private stream = new AbortController();
  private validUntilMs = 0;
  private timer: NodeJS.Timeout | undefined;
  private closing = false;

  constructor(
    private readonly http: SidecarHttp,
    private readonly onError: (error: unknown) => void,
  ) {}

  add(handler: ShardHandler): void {
    if (this.handlers.push(handler) === 1) void this.follow();
    for (const run of this.runs.values()) run.start(handler);
  }

  /** The stream stays open meanwhile, so that the handlers can flush under a valid promise. */
  async close(): Promise<void> {
    this.closing = true;
    const runs = [...this.runs.values()];
    for (const run of runs) run.release(performance.now() + CLOSE_TIMEOUT_MS);
    const timeout = AbortSignal.timeout(CLOSE_TIMEOUT_MS);
    await Promise.race([
      Promise.all([...runs.map((run) => run.ended()), ...this.ending.values()]),
      whenAborted(timeout),
    ]);
    this.closed.abort();
    this.stream.abort();
    this.loseAll('lost');
  }

  private async follow(): Promise<void> {
    for (let failures = 1; !this.closed.signal.aborted; failures++) {
      const { signal } = (this.stream = new AbortController());
      // Every time in an event counts from here, so one that is read late cannot promise too much.
      const openedAtMs = performance.now();
      try {
        const body = await this.http.open({
          method: 'GET',
          path: '/v1/events',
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
        // The sidecar is starting, restarting or frozen. Holding nothing is the whole answer to that.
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
    if (this.closing) return;
    this.lose(shard, 'lost');
    const previous = this.ending.get(shard) ?? Promise.resolve();
    const run = new ShardRun(shard, epoch, previous, () => this.checkClock(), this.onError);
    this.runs.set(shard, run);
    if (this.checkClock()) for (const handler of this.handlers) run.start(handler);
  }

  private release({ shard, epoch, timeoutMs }: Releasing, sentAtMs: number): void {
    const run = this.runs.get(shard);
    run?.release(sentAtMs + timeoutMs);
    const acknowledge = async (): Promise<void> => {
      await (run?.ended() ?? this.ending.get(shard));
      // After this call another pod may own the shard at any moment.
      if (run && this.runs.get(shard) === run) this.lose(shard, 'lost');
      await this.http.call({
        method: 'POST',
        path: `/v1/shards/${shard}/released`,
        body: JSON.stringify({ epoch }),
        isBrief: true,
      });
    };
    // Without the acknowledgement, the sidecar goes on at its deadline.
    acknowledge().catch(() => undefined);
  }

  private lose(shard: number, why: 'lost' | 'expired'): void {
    const run = this.runs.get(shard);
    if (!run) return;
    this.runs.delete(shard);
    const ended = run.ended().then(() => {
      if (this.ending.get(shard) === ended) this.ending.delete(shard);
    });
    this.ending.set(shard, ended);
    run.lose(why);
  }

  private loseAll(why: 'lost' | 'expired'): void {
    clearTimeout(this.timer);
    this.validUntilMs = 0;
    for (const shard of [...this.runs.keys()]) this.lose(shard, why);
  }
}
