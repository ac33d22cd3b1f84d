import type { Cell } from './map-cells.js';
import type { MemberView, OperatorState, SetView } from './set-view.js';
import type { BusyKey, Top } from './top.js';

export const ACTIONS = ['add', 'roll', 'delete', 'kill', 'freeze', 'scale'] as const;
export type Action = (typeof ACTIONS)[number];

export interface PageEvent {
  at: string;
  isWarning: boolean;
  message: string;
}

export interface PagePod {
  name: string;
  frozen: boolean;
  /** Only while the set has spec.ingress. */
  ingressUrl: string | undefined;
  appLog: string;
}

/** What `GET /state` streams to scripts, whole at each change. */
export interface PageState {
  view: SetView | undefined;
  trouble: string | undefined;
  events: PageEvent[];
  /** Only under `shardset dev`: the pods that the buttons act on. */
  pods: PagePod[] | undefined;
}

export interface PageCell extends Cell {
  /** Nothing if none of its shards has a known load. */
  busiest: { shard: number; load: number } | undefined;
}

/** A cell for each `step` shards, from `first` up to but not including `end`. */
export interface PageMap {
  first: number;
  end: number;
  step: number;
  cells: PageCell[];
}

export interface PageMember extends Pick<MemberView, 'pod' | 'state' | 'count' | 'revision' | 'address'> {
  load: number | undefined;
}

export interface SetPage {
  verdict: { text: string; tone: 'good' | 'unsure' | 'bad' };
  operator: OperatorState;
  faults: string[];
  counts: SetView['counts'] & { postponed: number };
  members: PageMember[];
  map: PageMap;
  /** Sentences on postponed moves, and on how the shards started. */
  notes: string[];
  /** Nothing if the Leases cannot be read. Keys are written as `shardset top` prints them. */
  busiest: { keys: (BusyKey & { key: string })[]; shards: Top['shards']; notes: string[] } | undefined;
}

export interface ShardPage {
  shard: number;
  /** As `shardset why` prints them. */
  lines: string[];
  /** The shards of its cell, if the map has several to a cell. */
  block: PageMap | undefined;
}

export interface DevPage {
  pods: PagePod[];
  isRolling: boolean;
  /** Why the latest action failed. */
  fault: string | undefined;
}

/** All that one tab shows. */
export interface PageView {
  name: string;
  /** Why `set` is missing or may be out of date. */
  trouble: string | undefined;
  set: SetPage | undefined;
  selected: ShardPage | undefined;
  events: PageEvent[];
  eventsFault: string | undefined;
  dev: DevPage | undefined;
}
