// What the sidecar's API responds with.
import type { ProblemBody } from '../core/errors.js';
import type { HashName } from '../core/keys/hash.js';

export interface Location {
  shard: number;
  owner: { pod: string; address: string } | null;
  /** In a shareable set, every pod that takes the shard's calls. */
  servedBy?: { pod: string; address: string }[];
  epoch: number | null;
  local: boolean;
}

export interface ShardMap {
  set: string;
  shards: number;
  hash: HashName;
  /** `spec.routing.ordered`. Sidecars of 0.1.0 do not say. */
  ordered?: boolean;
  members: { pod: string; address: string; state: string; shards: number[]; releasing: number[] }[];
  unassigned: number[];
}

export interface StampedToken {
  token: string;
  shard: number;
  epoch: number;
  sequence: number;
}

export type BroadcastAnswer = { pod: string } & (
  | { status: number; contentType?: string; body: string; encoding: 'utf8' | 'base64' }
  | { error: ProblemBody }
);
