import { shardOf } from '../keys/hash.js';
import type { Labels } from '../kube/objects.js';
import type { Pin } from '../resource/placement-spec.js';
import type { Spec } from '../resource/spec.js';
import type { PlanMember } from './plan.js';

/** The members among which some shards are balanced. */
export interface MemberPool {
  kind: 'move' | 'pin' | 'general';
  /** The name of the pin, or of the pod that a move is to. */
  name: string;
  admits: (member: Pick<PlanMember, 'pod' | 'labels'>) => boolean;
}

/** Where a shard may be, best first. */
export type Choices = readonly MemberPool[];

export function hasLabels(labels: Labels, wanted: Labels): boolean {
  return Object.entries(wanted).every(([key, value]) => Object.hasOwn(labels, key) && labels[key] === value);
}

/** Turns pins and manual moves into each shard's choices. Shards with the same choices share one array. */
export class MemberPools {
  /** The pins' pools, and then the general one. */
  readonly balanced: MemberPool[] = [];
  readonly general: MemberPool;
  /** The shards that a pin or a move names. */
  readonly named = new Map<number, Choices>();
  /** What was passed over, and why. */
  readonly faults: string[] = [];
  private readonly unnamed: Choices;

  constructor(private readonly spec: Spec) {
    const { pins = [] } = spec.placement;
    const dedicated = pins.filter((pin) => pin.dedicated);
    this.general = {
      kind: 'general',
      name: '',
      admits: ({ labels }) => !dedicated.some(({ podLabels }) => hasLabels(labels, podLabels)),
    };
    this.unnamed = [this.general];
    for (const pin of pins) this.addPin(pin);
    this.balanced.push(this.general);
    for (const { shard, pod } of spec.maintenance?.moves ?? []) {
      const pool: MemberPool = { kind: 'move', name: pod, admits: (member) => member.pod === pod };
      const rest = this.of(shard);
      if (this.isFree(shard, `the move to ${pod}`, rest[0]?.kind === 'move' ? 'another move' : undefined))
        this.named.set(shard, [pool, ...rest]);
    }
  }

  of(shard: number): Choices {
    return this.named.get(shard) ?? this.unnamed;
  }

  private addPin(pin: Pin): void {
    const pool: MemberPool = {
      kind: 'pin',
      name: pin.name,
      admits: ({ labels }) => hasLabels(labels, pin.podLabels),
    };
    const choices = pin.strict ? [pool] : [pool, this.general];
    this.balanced.push(pool);
    for (const shard of new Set([...(pin.shards ?? []), ...this.shardsOfKeys(pin)])) {
      const earlier = this.named.get(shard)?.[0];
      if (this.isFree(shard, `pin ${pin.name}`, earlier && `pin ${earlier.name}`))
        this.named.set(shard, choices);
    }
  }

  private shardsOfKeys({ name, keys = [] }: Pin): number[] {
    return keys.flatMap((key, index) => {
      const shard = shardOf(key, this.spec.shards, this.spec.hash);
      if (shard === undefined) this.faults.push(`keys.${index} of pin ${name} names no shard of the set`);
      return shard ?? [];
    });
  }

  private isFree(shard: number, claimant: string, rival: string | undefined): boolean {
    const fault = shard < this.spec.shards ? rival && `${rival} names first` : 'the set does not have';
    if (fault) this.faults.push(`${claimant} names shard ${shard}, which ${fault}`);
    return !fault;
  }
}
