import { shardOf } from '../../core/keys/hash.js';
import type { ShardMap } from '../api-types.js';
import { USER_AGENT, type SidecarHttp } from '../http.js';

const REFRESH_AFTER_MS = 500;
/** An older copy could send messages past a `routing.ordered` that was turned on meanwhile. */
const USABLE_MS = 2000;
/** How long messages for a pod that takes no batches are routed one by one, before it is tried again. */
const NO_BATCHES_MS = 10_000;

export type Layout = Pick<ShardMap, 'set' | 'shards' | 'hash'>;

interface Copy extends Layout, Pick<ShardMap, 'ordered'> {
  etag: string | undefined;
  /** By shard. One that is in a handoff has none. */
  pods: (string | undefined)[];
}

/** A copy of the sidecar's map, read while it is in use. It is only a hint: a receiver handles just what it holds. */
export class OwnerMap {
  private copy: Copy | undefined;
  private readAtMs = -Infinity;
  private isReadable = false;
  private reading: Promise<Layout> | undefined;
  private readonly noBatchesUntilMs = new Map<string, number>();

  constructor(private readonly http: SidecarHttp) {}

  /** Sidecars of 0.1.0 neither pass batches on, nor count or wait for the messages that they have not routed. */
  get allowsUnrouted(): boolean {
    return this.isReadable && this.copy?.ordered !== undefined;
  }

  get isOrdered(): boolean {
    return this.copy?.ordered ?? true;
  }

  /** Keeps the copy fresh. Returns a promise only if it is too old to be used meanwhile. */
  refresh(): Promise<unknown> | undefined {
    const ageMs = performance.now() - this.readAtMs;
    if (ageMs < REFRESH_AFTER_MS) return undefined;
    // Without a map, messages are routed one by one, and any fault shows there.
    const reading = (this.reading ?? this.read()).catch(() => undefined);
    return ageMs < USABLE_MS ? undefined : reading;
  }

  /** Resolves to the layout as it was at some moment after this call. */
  async readLayout(): Promise<Layout> {
    await this.reading?.catch(() => undefined);
    return this.reading ?? this.read();
  }

  /** The pod to send the key's messages to in a batch, if there is one. */
  podOf(key: string): string | undefined {
    const { copy } = this;
    const shard = copy && this.allowsUnrouted ? shardOf(key, copy.shards, copy.hash) : undefined;
    const pod = shard === undefined ? undefined : copy?.pods[shard];
    return pod !== undefined && this.noBatchesUntilMs.has(pod) ? undefined : pod;
  }

  stopBatching(pod: string): void {
    this.noBatchesUntilMs.set(pod, performance.now() + NO_BATCHES_MS);
  }

  private read(): Promise<Layout> {
    this.reading = this.fetch().finally(() => {
      this.reading = undefined;
      this.readAtMs = performance.now();
      for (const [pod, untilMs] of this.noBatchesUntilMs)
        if (this.readAtMs >= untilMs) this.noBatchesUntilMs.delete(pod);
    });
    return this.reading;
  }

  private async fetch(): Promise<Layout> {
    const headers = { ...USER_AGENT, ...(this.copy?.etag && { 'if-none-match': this.copy.etag }) };
    try {
      const response = await this.http.call({ method: 'GET', path: '/v1/assignments', headers }, true);
      if (response.status !== 304 || !this.copy)
        this.copy = copyOf(response.json<ShardMap>(), response.headers.etag);
    } catch (error) {
      this.isReadable = false;
      throw error;
    }
    this.isReadable = true;
    const { set, shards, hash } = this.copy;
    return { set, shards, hash };
  }
}

function copyOf({ set, shards, hash, ordered, members }: ShardMap, etag: string | undefined): Copy {
  const pods = new Array<string | undefined>(shards).fill(undefined);
  for (const member of members) {
    for (const shard of member.shards) pods[shard] = member.pod;
    for (const shard of member.releasing) pods[shard] = undefined;
  }
  return { set, shards, hash, ordered, etag, pods };
}
