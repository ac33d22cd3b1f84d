import { Type } from '@sinclair/typebox';
import { FormatError, messageOf } from '../errors.js';
import type { Labels } from '../kube/objects.js';
import { validated } from '../data/validate.js';
import type { PlanState } from './plan-state.js';
import type { Unassigned } from './unassigned.js';
import type { PlanNote } from './plan.js';
import type { Choices } from './member-pools.js';
import { weightOf, zoneOf, type MemberLoad } from './member-load.js';

const MAX_FAULT_CHARACTERS = 300;

/** What a strategy module is given. */
export interface StrategyInput {
  /** The pods that can receive shards. */
  pods: { name: string; labels: Labels; zone: string; weight: number; newestRevision: boolean }[];
  shards: {
    shard: number;
    /** Where it is, or is on its way to. Null if it needs a pod. */
    pod: string | null;
    /** Null until it is measured. */
    load: number | null;
    /** Where it may be sent. */
    allowed: readonly string[];
  }[];
  maxShardsPerPod: number | null;
}

const Output = Type.Array(Type.Object({ shard: Type.Integer(), pod: Type.String() }));

/** Where the module wants shards, by shard. */
export type Targets = Map<number, MemberLoad>;

function allowedMembers(state: PlanState, choices: Choices): Map<string, MemberLoad> {
  const isSchedulable = ({ info }: MemberLoad): boolean => info.state !== 'Cordoned';
  const members =
    choices.map((pool) => state.receiversIn(pool).filter(isSchedulable)).find(({ length }) => length > 0) ??
    [];
  const bestRank = Math.min(...members.map(({ rank }) => rank));
  return new Map(members.filter(({ rank }) => rank === bestRank).map((member) => [member.info.pod, member]));
}

function ask(state: PlanState, name: string): Targets {
  const { spec, loads, runModule } = state.input;
  const known = new Map<Choices, { members: Map<string, MemberLoad>; names: readonly string[] }>();
  const allowedFor = (shard: number): { members: Map<string, MemberLoad>; names: readonly string[] } => {
    const choices = state.pools.of(shard);
    const members = known.get(choices)?.members ?? allowedMembers(state, choices);
    const allowed = known.get(choices) ?? { members, names: Object.freeze([...members.keys()]) };
    known.set(choices, allowed);
    return allowed;
  };
  const input: StrategyInput = {
    pods: state.members
      .filter(({ info }) => info.role === 'receive')
      .map(({ info }) => ({
        name: info.pod,
        labels: { ...info.labels },
        zone: zoneOf(info),
        weight: weightOf(info.labels, spec),
        newestRevision: info.newestRevision,
      })),
    shards: Array.from({ length: spec.shards }, (_, shard) => ({
      shard,
      pod: state.holdersOf(shard)[0]?.info.pod ?? null,
      load: Number.isNaN(loads?.[shard]) ? null : (loads?.[shard] ?? null),
      allowed: allowedFor(shard).names,
    })),
    maxShardsPerPod: spec.placement.maxShardsPerPod ?? null,
  };

  const targets: Targets = new Map();
  const seen = new Set<number>();
  for (const { shard, pod } of validated(Output, runModule(name, input), 'the result')) {
    if (shard < 0 || shard >= spec.shards) throw new FormatError(`there is no shard ${shard}`);
    if (seen.has(shard)) throw new FormatError(`the result names shard ${shard} twice`);
    seen.add(shard);
    if (state.holdersOf(shard).some(({ info }) => info.pod === pod)) continue;
    const member = allowedFor(shard).members.get(pod);
    if (!member) throw new FormatError(`shard ${shard} is not allowed on ${JSON.stringify(pod)}`);
    targets.set(shard, member);
  }
  return targets;
}

/** One fault in the result voids all of it. */
export function consultModule(state: PlanState): Targets | PlanNote {
  const { module } = state.input.spec.placement;
  const fallback = 'LeastShards is used instead.';
  if (module === undefined)
    return { reason: 'NoModule', message: `spec.placement.module is not set. ${fallback}` };
  if (!state.members.some(({ info }) => info.role === 'receive')) return new Map();
  try {
    return ask(state, module);
  } catch (error) {
    const reason = error instanceof FormatError ? 'InvalidResult' : 'ModuleFailed';
    return {
      reason,
      message: `Module ${module}: ${messageOf(error).slice(0, MAX_FAULT_CHARACTERS)}. ${fallback}`,
    };
  }
}

/** Returns the shards that the module left out, or sent to a pod that is full. */
export function placeOnTargets(
  state: PlanState,
  targets: Targets,
  { free, arriving }: Unassigned,
): Unassigned {
  const isLeft = (shard: number, assign: (member: MemberLoad) => void): boolean => {
    const member = targets.get(shard);
    if (!member || !state.isOpen(member) || !state.isNewTo(member, shard)) return true;
    assign(member);
    return false;
  };
  return {
    free: free.filter((shard) => isLeft(shard, (member) => state.grant(member, shard))),
    arriving: arriving.filter((shard) => isLeft(shard, (member) => state.expect(member, shard))),
  };
}

export function moveToTargets(state: PlanState, targets: Targets): void {
  for (const from of state.members) {
    const shards = [...from.movable.values()]
      .flat()
      .sort((a, b) => state.reluctanceOf(a) - state.reluctanceOf(b));
    for (const shard of shards) {
      const to = targets.get(shard);
      if (to && state.isOpen(to) && state.isNewTo(to, shard) && state.spend())
        state.move(shard, from, to, 'strategy');
    }
  }
}
