import { messageOf, Problem } from '../../core/errors.js';
import { readAssignments, shardOfKey, type Assignments } from '../../core/resource/assignments.js';
import { FollowedSet } from '../../kube/followed-set.js';
import { SHARD_SETS } from '../../kube/resources.js';
import { coalesced } from '../../runtime/coalesced.js';

/** A followed set whose faults are answers for the sidecar's callers. */
export class AssignmentCache extends FollowedSet {
  /** Reads past the cache, and leaves it alone: only the watch delivers versions in order. */
  readonly readFresh = coalesced(async (): Promise<Assignments> => {
    try {
      const object = await this.client.get(SHARD_SETS, this.ref);
      if (!object) throw new Error('it does not exist');
      return readAssignments(object);
    } catch (error) {
      throw new Problem('not_ready', `cannot read ShardSet ${this.name}: ${messageOf(error)}`);
    }
  });

  shardNamedBy({ key, shard }: { key?: string; shard?: number }): number {
    if (key !== undefined && shard === undefined) return shardOfKey(this.require(), key);
    if (key !== undefined || shard === undefined)
      throw new Problem('bad_request', 'give either key or shard');
    const { shards } = this.require().spec;
    if (shard >= shards)
      throw new Problem('bad_request', `the shards of ${this.name} are 0 to ${shards - 1}`);
    return shard;
  }

  require(): Assignments {
    if (!this.current) throw new Problem('not_ready', this.whyUnknown);
    return this.current;
  }
}
