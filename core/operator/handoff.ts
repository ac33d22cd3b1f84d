import { podUidOf } from '../member/record.js';
import type { Spec } from '../resource/spec.js';
import { MAX_PROMISE_MS } from '../time.js';
import type { Pass } from './pass.js';
import type { LiveMember, Roster } from './roster.js';

/** Takes the shards that a member has acknowledged off its row, and returns how many. */
export function collectReleased({ row, lease }: LiveMember): number {
  let count = 0;
  for (const shard of lease?.releasedShards ?? []) {
    // An acknowledgement from before this grant says nothing about it.
    if ((row.grants.get(shard) ?? Infinity) > (lease?.releasedAsOf ?? 0)) continue;
    row.grants.delete(shard);
    row.releasing.delete(shard);
    count++;
  }
  return count;
}

/** Marks every shard of a member that must leave, whether or not anyone can take them. */
export function evacuate({ row }: LiveMember): void {
  if (row.state === undefined || row.state === 'NotReady' || row.state === 'Silent') return;
  row.releasing = new Set(row.grants.keys());
}

/** Gives the shards of ended members to the sidecars that replaced them in the same pods. */
export function returnToSuccessors({ live, ended }: Roster, newEpoch: () => number): number {
  let count = 0;
  for (const { row } of ended) {
    const successor = live.find(({ podUid, pulse }) => podUid === podUidOf(row.id) && pulse === 'renewing');
    // A pod is briefly unready after its sidecar restarts.
    if (!successor || (successor.row.state ?? 'NotReady') !== 'NotReady') continue;
    for (const shard of row.grants.keys()) {
      if (row.releasing.has(shard)) continue;
      successor.row.grants.set(shard, newEpoch());
      count++;
    }
  }
  return count;
}

/** The pods whose sidecars should have cut their app off and acknowledged by now. */
export function overduePods(live: readonly LiveMember[], spec: Spec, pass: Pass): string[] {
  const allowedMs = spec.handoff.timeoutSeconds * 1000 + MAX_PROMISE_MS;
  const isOverdue = ({ row }: LiveMember): boolean => {
    let oldestMs = Infinity;
    for (const shard of row.releasing) {
      oldestMs = Math.min(
        oldestMs,
        pass.memory.since(`releasing ${shard} ${row.grants.get(shard)}`, pass.nowMs),
      );
    }
    return pass.deadlines.reached(oldestMs + allowedMs);
  };
  return live.filter(isOverdue).map(({ row }) => row.pod);
}
