import type { Grant } from '../../core/member/holdings.js';
import type { TypeState } from './format.js';

/** For what no entity type has taken: its grant was never announced, or this release of the app lacks the type. */
const KEEP_ARRIVED_MS = 600_000;
/** Past the handoff's deadline, in case the DELETE never comes. */
const KEEP_LEAVING_MS = 10_000;

/** One value for each shard, which belongs to one grant and is dropped after a time. */
class ByGrant<T> {
  private readonly entries = new Map<number, { epoch: number; value: T; timer: NodeJS.Timeout }>();

  get({ shard, epoch }: Grant): T | undefined {
    const entry = this.entries.get(shard);
    return entry?.epoch === epoch ? entry.value : undefined;
  }

  /** Returns false if it has that of a later grant. */
  set(grant: Grant, value: T, keepMs: number): boolean {
    this.deleteUpTo(grant);
    if (this.entries.has(grant.shard)) return false;
    const timer = setTimeout(() => this.deleteUpTo(grant), keepMs).unref();
    this.entries.set(grant.shard, { epoch: grant.epoch, value, timer });
    return true;
  }

  deleteUpTo({ shard, epoch }: Grant): void {
    const entry = this.entries.get(shard);
    if (!entry || entry.epoch > epoch) return;
    clearTimeout(entry.timer);
    this.entries.delete(shard);
  }
}

const bySidecar = new Map<string, MovingStates>();

/**
 * The entities with no store that are between two pods. The sidecar makes one call for a whole shard, so all its clients
 * in this process share this.
 */
export class MovingStates {
  /** Until then, the sidecar's calls for state are the app's own business. */
  hasTypes = false;
  private readonly arrived = new ByGrant<Map<string, TypeState>>();
  private readonly leaving = new ByGrant<TypeState[]>();
  /** By shard: the latest epoch for which a PUT comes too late. */
  private readonly begunEpochs = new Map<number, number>();

  static of(sidecarUrl: string): MovingStates {
    const sidecar = sidecarUrl.replace(/\/\/(localhost|\[::1\])/, '//127.0.0.1').replace(/\/+$/, '');
    const states = bySidecar.get(sidecar) ?? new MovingStates();
    bySidecar.set(sidecar, states);
    return states;
  }

  /** The grant has been announced, so its entities may have acted. */
  noteBegun({ shard, epoch }: Grant): void {
    if (epoch > (this.begunEpochs.get(shard) ?? -1)) this.begunEpochs.set(shard, epoch);
    this.arrived.deleteUpTo({ shard, epoch: epoch - 1 });
  }

  /** Returns false if the grant has begun without them. */
  arrive(grant: Grant, states: Map<string, TypeState>): boolean {
    return (
      grant.epoch > (this.begunEpochs.get(grant.shard) ?? -1) &&
      this.arrived.set(grant, states, KEEP_ARRIVED_MS)
    );
  }

  peek(grant: Grant, type: string): TypeState | undefined {
    return this.arrived.get(grant)?.get(type);
  }

  /** Only once: a grant that lapses and resumes would otherwise go back to the state that it began with. */
  take(grant: Grant, type: string): TypeState | undefined {
    const states = this.arrived.get(grant);
    const state = states?.get(type);
    states?.delete(type);
    if (states?.size === 0) this.arrived.deleteUpTo(grant);
    return state;
  }

  leave(grant: Grant, state: TypeState, handoffEndsAtMs: number): void {
    const keepMs = handoffEndsAtMs - performance.now() + KEEP_LEAVING_MS;
    this.leaving.set(grant, [...(this.leaving.get(grant) ?? []), state], keepMs);
  }

  /** What came and was never taken is unchanged, as when a shard moves on before its first message. */
  offered(grant: Grant): TypeState[] {
    return [...(this.arrived.get(grant)?.values() ?? []), ...(this.leaving.get(grant) ?? [])];
  }

  forget(grant: Grant): void {
    this.noteBegun(grant);
    this.arrived.deleteUpTo(grant);
    this.leaving.deleteUpTo(grant);
  }
}
