import { randomUUID } from 'node:crypto';
import type { Grant } from '../../core/member/grant.js';
import { ShardMemory } from '../entities/shard-memory.js';
import type { StateCodec } from '../host/state-format.js';

/**
 * For what no entity type has open: its grant has lapsed or was never announced, or this release of the app
 * lacks the type.
 */
const KEEP_UNUSED_MS = 600_000;

/** One grant's entities with no store, by type. */
export type GrantMemory = Map<string, ShardMemory>;

interface Entry {
  types: GrantMemory;
  timer?: NodeJS.Timeout;
}

const bySidecar = new Map<string, MovingStates>();

/**
 * The entities with no store, from the PUT that begins a grant to the DELETE after its end. The sidecar makes one call for
 * a whole shard, so all its clients in this process share this.
 */
export class MovingStates {
  /** The types with no store. */
  readonly codecs = new Map<string, StateCodec | undefined>();
  /** Whether the set has `handoff.transfer`, as the sidecar last showed. */
  isOn = false;
  /** For `/v1/started`. */
  readonly processId = randomUUID();
  /** By shard and epoch. A shard that comes back has two for a moment. */
  private readonly entries = new Map<number, Map<number, Entry>>();
  /** By shard: the latest epoch for which a PUT comes too late. */
  private readonly begunEpochs = new Map<number, number>();
  /** By shard: the epochs that began in an earlier process. Absent until the first snapshot. */
  private inherited: Map<number, number> | undefined;

  static of(sidecarUrl: string): MovingStates {
    const sidecar = sidecarUrl.replace(/\/\/(localhost|\[::1\])/, '//127.0.0.1').replace(/\/+$/, '');
    const states = bySidecar.get(sidecar) ?? new MovingStates();
    bySidecar.set(sidecar, states);
    return states;
  }

  /** Until then, the sidecar's calls for state are the app's own business. */
  get hasTypes(): boolean {
    return this.codecs.size > 0;
  }

  /** An object that only asks needs no codec, so it does not replace that of the type's host. */
  addType(type: string, codec: StateCodec | undefined): void {
    this.codecs.set(type, codec ?? this.codecs.get(type));
  }

  /** These grants began with a PUT or a DELETE, which an earlier process may have got. */
  noteSnapshot(grants: readonly Grant[]): void {
    this.inherited ??= new Map(
      grants.filter((grant) => !this.find(grant)).map(({ shard, epoch }) => [shard, epoch]),
    );
  }

  /** Whether the grant's entities went to another process. If this one hosts them now, they were lost with that one. */
  isInherited({ shard, epoch }: Grant): boolean {
    return this.inherited?.get(shard) === epoch;
  }

  /** The grant has been announced, so its entities may have acted. */
  noteBegun(grant: Grant): void {
    if (grant.epoch < (this.begunEpochs.get(grant.shard) ?? -1)) return;
    this.begunEpochs.set(grant.shard, grant.epoch);
    for (const epoch of this.entries.get(grant.shard)?.keys() ?? [])
      if (epoch < grant.epoch) this.delete({ shard: grant.shard, epoch });
    this.entryFor(grant);
  }

  /** Returns false if the grant has begun without them. */
  arrive(grant: Grant, types: GrantMemory, onError: (error: unknown) => void): boolean {
    if (this.hasBegun(grant)) return false;
    this.entryFor(grant).types = types;
    this.dropUnusedLater(grant, KEEP_UNUSED_MS, onError);
    return true;
  }

  /** Under one epoch no other pod has acted, so a grant that has lapsed goes on with what it had. */
  memoryOf(grant: Grant, type: string): ShardMemory {
    const { types } = this.entryFor(grant);
    const memory = types.get(type) ?? new ShardMemory();
    types.set(type, memory);
    return memory;
  }

  /** The type has stopped serving the grant. Its memory is kept for the sidecar's GET, if one may follow. */
  leave(grant: Grant, type: string, handoffEndsAtMs: number, onError: (error: unknown) => void): void {
    if (!this.isOn) this.find(grant)?.types.delete(type);
    else
      this.dropUnusedLater(grant, KEEP_UNUSED_MS + Math.max(0, handoffEndsAtMs - performance.now()), onError);
  }

  /** Returns nothing unless this process has followed the grant. */
  offered(grant: Grant): GrantMemory | undefined {
    return this.isInherited(grant) ? undefined : this.find(grant)?.types;
  }

  /** A DELETE begins a cold grant, or ends one. One that the sidecar gave up on may land while the grant is served. */
  forget(grant: Grant): void {
    const [hadBegun, types] = [this.hasBegun(grant), this.offered(grant)];
    if ([...(types?.values() ?? [])].some(({ users }) => !users.isNone)) return;
    this.delete(grant);
    if (!hadBegun) this.noteBegun(grant);
  }

  private hasBegun({ shard, epoch }: Grant): boolean {
    return epoch <= (this.begunEpochs.get(shard) ?? -1);
  }

  private find({ shard, epoch }: Grant): Entry | undefined {
    return this.entries.get(shard)?.get(epoch);
  }

  private entryFor({ shard, epoch }: Grant): Entry {
    const ofShard = this.entries.get(shard) ?? new Map<number, Entry>();
    const entry = ofShard.get(epoch) ?? { types: new Map() };
    this.entries.set(shard, ofShard.set(epoch, entry));
    return entry;
  }

  private delete(grant: Grant): void {
    const ofShard = this.entries.get(grant.shard);
    clearTimeout(this.find(grant)?.timer);
    ofShard?.delete(grant.epoch);
    if (ofShard?.size === 0) this.entries.delete(grant.shard);
  }

  private dropUnusedLater({ shard, epoch }: Grant, keepMs: number, onError: (error: unknown) => void): void {
    const entry = this.find({ shard, epoch });
    if (!entry) return;
    clearTimeout(entry.timer);
    entry.timer = setTimeout(() => {
      let hasLost = false;
      for (const [type, { users, entities }] of entry.types) {
        if (!users.isNone) continue;
        entry.types.delete(type);
        if (entities.size === 0) continue;
        hasLost = true;
        onError(
          new Error(
            `${entities.size} entities of ${type} in shard ${shard} are dropped: nothing has served them`,
          ),
        );
      }
      if (hasLost && entry.types.size === 0) this.delete({ shard, epoch });
    }, keepMs).unref();
  }
}
