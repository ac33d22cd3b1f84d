import { shardOf } from '../../core/keys/hash.js';
import type { ShardSetClient } from '../client.js';
import type { Layout } from './shard-host.js';

const RETRY_MS = 1000;

/** Finds a key's shard with no call, for messages that no sidecar has routed. While it is unsure, it finds none. */
export class LocalLayout {
  private layout: Layout | undefined;
  private epoch = 0;
  private retryAtMs = -Infinity;

  constructor(
    private readonly client: ShardSetClient,
    /** A shard that this pod holds now. */
    private readonly anyShard: () => number | undefined,
  ) {}

  /** A new epoch may be of a set that was created again, with another layout. */
  onGrant(epoch: number): void {
    if (epoch <= this.epoch) return;
    this.epoch = epoch;
    this.layout = undefined;
    this.retryAtMs = -Infinity;
  }

  shardOf(key: string): number | undefined {
    if (this.layout) return shardOf(key, this.layout.shards, this.layout.hash);
    const shard = this.anyShard();
    if (shard !== undefined && performance.now() >= this.retryAtMs) void this.read(shard);
    return undefined;
  }

  private async read(shard: number): Promise<void> {
    const { client, epoch } = this;
    this.retryAtMs = performance.now() + RETRY_MS;
    try {
      // A shareable set gives no token, and an entity must not live on several pods.
      const [{ set, shards, hash }] = await Promise.all([client.assignments(), client.token({ shard })]);
      if (this.epoch === epoch) this.layout = { set, shards, hash };
    } catch {
      // Messages are routed meanwhile, and any fault shows there.
    }
  }
}
