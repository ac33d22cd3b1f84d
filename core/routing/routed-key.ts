import { shardOfKey, type Assignments } from '../resource/assignments.js';
import type { Spec } from '../resource/spec.js';

/** A call's key on its way through one sidecar. Only the text goes to a peer, which works the shard out for itself. */
export class RoutedKey {
  private hashedUnder: Spec | undefined;
  private shard = -1;

  constructor(readonly text: string) {}

  /** It hashes the key once, unless the set is re-created with other shards while the call waits. */
  shardIn({ spec }: Pick<Assignments, 'spec'>): number {
    if (spec.shards !== this.hashedUnder?.shards || spec.hash !== this.hashedUnder.hash) {
      this.shard = shardOfKey({ spec }, this.text);
      this.hashedUnder = spec;
    }
    return this.shard;
  }
}
