import type { ProblemBody } from '../../core/errors.js';
import { shardOf } from '../../core/keys/hash.js';
import type { ShardMap, ShardSetClient } from '../client.js';
import { errorFrom } from '../error.js';
import { replyOf } from './wire.js';

const MAX_BATCH = 256;
/** With its key. A larger message goes by itself. */
const MAX_PARCEL_LENGTH = 1024;
const MAP_REFRESH_MS = 1000;

/** What became of one message of a batch. Null if it was not handled, since the shard is not open there. */
export type Receipt = { reply: unknown } | { problem: ProblemBody } | null;

interface Parcel {
  key: string;
  /** `[key, message]` as JSON. */
  json: string;
  resolve: (answer: { reply: unknown } | undefined) => void;
  reject: (error: unknown) => void;
}

/**
 * Gathers the messages of one turn of the event loop by their owners, going by its own copy of the map, and
 * routes each batch by its first key. The copy is only a hint: the receiver handles just what it holds.
 */
export class Courier {
  private map: (Pick<ShardMap, 'shards' | 'hash'> & { owners: (number | undefined)[] }) | undefined;
  private refreshAtMs = -Infinity;
  private readonly batches = new Map<number, Parcel[]>();

  constructor(
    private readonly client: ShardSetClient,
    private readonly path: string,
  ) {}

  /** Resolves to nothing if the message was not handled, and is to be routed by itself. */
  send(key: string, messageJson: string): Promise<{ reply: unknown } | undefined> | undefined {
    const owner = this.map?.owners[shardOf(key, this.map.shards, this.map.hash)];
    if (owner === undefined) return this.refresh();
    const json = `[${JSON.stringify(key)},${messageJson}]`;
    if (json.length > MAX_PARCEL_LENGTH) return undefined;
    if (this.batches.size === 0) setImmediate(() => this.batches.forEach((_, each) => void this.flush(each)));
    return new Promise((resolve, reject) => {
      const batch = this.batches.get(owner) ?? [];
      this.batches.set(owner, batch);
      if (batch.push({ key, json, resolve, reject }) === MAX_BATCH) void this.flush(owner);
    });
  }

  private async flush(owner: number): Promise<void> {
    const batch = this.batches.get(owner) ?? [];
    this.batches.delete(owner);
    const body = `[${batch.map(({ json }) => json).join()}]`;
    try {
      const receipts = replyOf<Receipt[]>(
        await this.client.send(batch[0]?.key ?? '', this.path, { body }),
        this.path,
      );
      for (const [index, { resolve, reject }] of batch.entries()) {
        const receipt = receipts[index] ?? this.refresh();
        if (receipt && 'problem' in receipt) reject(errorFrom(receipt.problem));
        else resolve(receipt);
      }
    } catch (error) {
      for (const { reject } of batch) reject(error);
    }
  }

  private refresh(): undefined {
    if (performance.now() < this.refreshAtMs) return;
    this.refreshAtMs = Infinity;
    const adopt = ({ shards, hash, members }: ShardMap): void => {
      const owners = new Array<number | undefined>(shards).fill(undefined);
      members.forEach((member, index) => member.shards.forEach((shard) => (owners[shard] = index)));
      // A batch that is routed by a shard in mid-handoff would wait for it.
      for (const { releasing } of members) for (const shard of releasing) owners[shard] = undefined;
      this.map = { shards, hash, owners };
    };
    // Without a map, messages are routed one by one, and any fault shows there.
    void this.client
      .assignments()
      .then(adopt, () => undefined)
      .finally(() => (this.refreshAtMs = performance.now() + MAP_REFRESH_MS));
  }
}
