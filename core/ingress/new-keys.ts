// Where a new session should begin: in a shard that is likely to stay where it is.
import { freshKey, type FreshKey } from '../keys/fresh.js';
import type { Member } from '../member/member.js';
import type { AssignedMember, Assignments } from '../resource/assignments.js';
import { isLeaving, type MemberState } from '../resource/status.js';

/** This pod's member, which knows of a drain or a move before the status does. */
export type OwnMember = Pick<Member, 'id' | 'isDraining' | 'keeps' | 'workEndsAtMs'>;

export interface NewKey extends FreshKey {
  owner: AssignedMember;
}

/** Readiness flaps, so an unready pod counts only once its shards have been given a deadline. */
function isSentAway(state: MemberState | undefined): boolean {
  return isLeaving(state) && state !== 'NotReady';
}

/** The status does not say which revision is the newest, but only that one is granted shards. */
function lastGrantedRevision(members: readonly AssignedMember[]): string | undefined {
  let last: AssignedMember | undefined;
  let lastEpoch = 0;
  for (const member of members) {
    for (const epoch of member.grants.values()) {
      if (epoch <= lastEpoch) continue;
      last = member;
      lastEpoch = epoch;
    }
  }
  return last?.revision;
}

/** Makes new keys under one version of the assignments. */
export class NewKeyChooser {
  /** Those that are not leaving. */
  private readonly staying: AssignedMember[];
  private readonly healthy: AssignedMember[];
  private readonly newest: AssignedMember[];

  constructor(
    readonly assignments: Assignments,
    private readonly own: OwnMember,
  ) {
    const { members, spec } = assignments;
    this.staying = members.filter(({ state }) => !isSentAway(state));
    this.healthy = members.filter(({ state }) => state === undefined);
    const newest = lastGrantedRevision(members);
    // A canary is to get only its share.
    this.newest = spec.rollout?.canary ? [] : this.healthy.filter(({ revision }) => revision === newest);
  }

  get isPodLeaving(): boolean {
    const { own, assignments } = this;
    return own.isDraining || assignments.members.some(({ id, state }) => id === own.id && isSentAway(state));
  }

  /** Whether this pod knows when it will cut the shard's work. */
  isLeavingWith(shard: number): boolean {
    return this.isPodLeaving || Number.isFinite(this.own.workEndsAtMs(shard));
  }

  /** A key of this pod's. `random` is what makes it unguessable. */
  here(random: string, nowMs: number): NewKey | undefined {
    const self = this.selfAmong(this.staying);
    return this.among(self, false, random, nowMs) ?? this.among(self, true, random, nowMs);
  }

  /** A key of this pod's if that is as good as any, and otherwise of another. `refused` has the ids of members to pass over. */
  anywhere(random: string, nowMs: number, refused: ReadonlySet<string>): NewKey | undefined {
    const { healthy, newest, staying } = this;
    const self = this.selfAmong(healthy);
    const choices = [
      { members: self, mayMove: false },
      { members: newest, mayMove: false },
      { members: healthy, mayMove: false },
      { members: healthy, mayMove: true },
      { members: staying, mayMove: true },
    ];
    for (const { members, mayMove } of choices) {
      const untried = members.filter(({ id }) => !refused.has(id));
      const key = this.among(untried, mayMove, random, nowMs);
      if (key) return key;
    }
    return undefined;
  }

  private selfAmong(members: readonly AssignedMember[]): AssignedMember[] {
    return members.filter(({ id }) => id === this.own.id);
  }

  private among(
    members: readonly AssignedMember[],
    mayMove: boolean,
    random: string,
    nowMs: number,
  ): NewKey | undefined {
    const { own, assignments } = this;
    const { spec, owners, postponed } = assignments;
    const candidates = new Set(members.filter(({ id }) => id !== own.id || !own.isDraining));
    const isWanted = (shard: number): boolean => {
      const owner = owners[shard];
      if (!owner || !candidates.has(owner)) return false;
      if (!mayMove && (owner.releasing.has(shard) || postponed.has(shard))) return false;
      if (owner.id !== own.id) return true;
      const workEndsAtMs = own.workEndsAtMs(shard);
      const isStaying = workEndsAtMs === undefined || (mayMove && workEndsAtMs === Infinity);
      return isStaying && own.keeps(shard, nowMs);
    };
    const hasWanted = ({ grants }: AssignedMember): boolean => {
      for (const shard of grants.keys()) if (isWanted(shard)) return true;
      return false;
    };
    const found = [...candidates].some(hasWanted) ? freshKey(random, spec, isWanted) : undefined;
    const owner = found && owners[found.shard];
    return owner && { ...found, owner };
  }
}
