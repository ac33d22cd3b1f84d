import { FormatError } from '../../../core/errors.js';
import { memberLoads } from '../../../core/load/members.js';
import { podUidOf } from '../../../core/member/record.js';
import { selectPods, planMember, type SelectedPods } from '../../../core/operator/selected-pods.js';
import { evacuationReason } from '../../../core/operator/handoff.js';
import type { Nodes } from '../../../core/operator/pass.js';
import type { PodFacts } from '../../../core/operator/pods.js';
import type { WorkloadFacts } from '../../../core/operator/revisions.js';
import { roleIn, stateWhileUp } from '../../../core/operator/member-list.js';
import type { PendingMove, PlanNote, Plan, PlanInput } from '../../../core/placement/plan.js';
import { plan } from '../../../core/placement/planner.js';
import { MemberPools } from '../../../core/placement/member-pools.js';
import { holdersOf, type AssignedMember, type Assignments } from '../../../core/resource/assignments.js';
import type { MoveReason } from '../../../core/resource/moves.js';
import { formatRanges } from '../../../core/resource/ranges.js';
import { movesPerInterval, type Spec } from '../../../core/resource/spec.js';
import type { MemberState } from '../../../core/resource/status.js';

/** The built-in strategies stop moving shards after a few rounds, but a module may never stop. */
const MAX_ROUNDS = 20;

export interface PreviewInput extends Pick<PlanInput, 'loads' | 'runModule' | 'random'> {
  set: Assignments;
  /** The spec to try. */
  spec: Spec;
  pods: readonly PodFacts[];
  workloads: readonly WorkloadFacts[];
  nodes: Nodes;
  /** The names of pods to take away, and how many to add. */
  without: readonly string[];
  added: number;
}

export interface Preview {
  /** `from` is null for a shard that has no owner, and `to` for one that would have none. */
  moves: {
    from: string | null;
    to: string | null;
    reason: MoveReason | null;
    count: number;
    shards: string;
  }[];
  moved: number;
  /** How many rebalance intervals the moves are spread over. */
  intervals: number;
  pods: { pod: string; before: number; after: number; loadBefore?: number; loadAfter?: number }[];
  notes: PlanNote[];
}

function addedPods({ spec, pods, workloads, added }: PreviewInput): PodFacts[] {
  if (added === 0) return [];
  const { staying, outdated } = selectPods(spec, pods, workloads);
  const { general } = new MemberPools(spec);
  const candidates = staying.filter(({ name, labels }) => general.admits({ pod: name, labels }));
  const model = candidates.find(({ uid }) => !outdated.has(uid)) ?? candidates[0];
  if (!model) throw new FormatError('there is no pod for the added ones to be copies of');
  return Array.from({ length: added }, (_, index) => {
    const name = `(new ${index + 1})`;
    return { ...model, uid: name, name, node: '', ready: true };
  });
}

function stateUnder(
  input: PreviewInput,
  selection: SelectedPods,
  { id, pod, state }: AssignedMember,
): MemberState | undefined {
  if (input.without.includes(pod)) return 'Terminating';
  if (state === 'Silent' || (evacuationReason(state) && state !== 'NotSelected')) return state;
  const facts = selection.selected.get(podUidOf(id));
  return facts ? stateWhileUp(pod, facts, input.spec, input.nodes) : 'NotSelected';
}

/** Runs the operator's own planner until it moves no more shards, as if every handoff took no time. */
function settle(
  input: PreviewInput,
  rows: AssignedMember[],
  selection: SelectedPods,
  reasons: Map<number, MoveReason>,
): Plan & { spent: number } {
  let pendingMoves = new Map<number, PendingMove>();
  for (let round = 1, spent = 0; ; round++) {
    const members = rows.map((row) =>
      planMember({ row, role: roleIn(row.state), podUid: podUidOf(row.id) }, selection),
    );
    const planned = plan({
      ...input,
      members,
      newPods: selection.newPods,
      isNewestStable: selection.isNewestStable,
      isRebalancing: round > 1,
      pendingMoves,
      saturated: [],
      budget: Infinity,
    });
    for (const { id, grants } of rows) {
      for (const shard of planned.releases.get(id) ?? []) grants.delete(shard);
      for (const shard of planned.grants.get(id) ?? []) grants.set(shard, 0);
    }
    pendingMoves = planned.pendingMoves;
    spent += planned.budgetSpent;
    for (const [shard, { reason }] of pendingMoves) if (reason) reasons.set(shard, reason);
    if (planned.releases.size + planned.grants.size === 0 || round === MAX_ROUNDS)
      return { ...planned, spent };
  }
}

function netMoves(
  set: Assignments,
  rows: readonly AssignedMember[],
  reasons: Map<number, MoveReason>,
): Preview['moves'] {
  const holders = set.owners.map((): string[] => []);
  for (const { pod, grants } of rows) for (const shard of grants.keys()) holders[shard]?.push(pod);
  const moves = new Map<string, Omit<Preview['moves'][number], 'shards' | 'count'> & { shards: number[] }>();
  holders.forEach((after, shard) => {
    const before = holdersOf(set, shard).map(({ pod }) => pod);
    const [lost, won] = [
      before.filter((pod) => !after.includes(pod)),
      after.filter((pod) => !before.includes(pod)),
    ];
    for (let index = 0; index < Math.max(lost.length, won.length); index++) {
      const route = { from: lost[index] ?? null, to: won[index] ?? null, reason: reasons.get(shard) ?? null };
      const move = moves.get(JSON.stringify(route)) ?? { ...route, shards: [] };
      moves.set(JSON.stringify(route), move);
      move.shards.push(shard);
    }
  });
  return [...moves.values()].map((move) => ({
    ...move,
    count: move.shards.length,
    shards: formatRanges(move.shards),
  }));
}

function notesOn({ unmet, strategyFault, notBalancing, releases }: Plan, spec: Spec): PlanNote[] {
  const notes = [...unmet, ...[strategyFault, notBalancing].flatMap((note) => note ?? [])];
  if (spec.rebalance.paused)
    notes.push({ reason: 'Paused', message: 'Only drains and manual moves happen before shardset resume.' });
  if (releases.size > 0)
    notes.push({
      reason: 'Restless',
      message: `The strategy still moves shards after ${MAX_ROUNDS} rounds.`,
    });
  return notes;
}

/** Where the shards would come to rest under another spec, or with other pods. */
export function preview(input: PreviewInput): Preview {
  const { set, spec, without, workloads, loads } = input;
  const added = addedPods(input);
  const selection = selectPods(
    spec,
    [...input.pods.filter(({ name }) => !without.includes(name)), ...added],
    workloads,
  );
  const blank = {
    address: '',
    leaseSeconds: 0,
    grants: new Map<number, number>(),
    releasing: new Set<number>(),
  };
  const before: AssignedMember[] = [
    ...set.members,
    ...added.map(({ name }) => ({ ...blank, id: `${name}.`, pod: name })),
  ];
  const reasons = new Map<number, MoveReason>();
  const after = before.map((row): AssignedMember => {
    const state = stateUnder(input, selection, row);
    const grants = new Map(row.grants);
    const forced = evacuationReason(state);
    for (const shard of forced ? row.grants.keys() : row.releasing) {
      grants.delete(shard);
      if (forced) reasons.set(shard, forced);
    }
    return { ...row, state, grants, releasing: new Set() };
  });

  const last = settle(input, after, selection, reasons);
  const moves = netMoves(set, after, reasons);
  const [loadsBefore, loadsAfter] = [before, after].map((rows) => loads && memberLoads(rows, loads));
  return {
    moves,
    moved: moves.reduce((sum, { count }) => sum + count, 0),
    intervals: Math.ceil(last.spent / movesPerInterval(spec)),
    pods: before.map(({ pod, grants }, index) => ({
      pod,
      before: grants.size,
      after: after[index]?.grants.size ?? 0,
      loadBefore: loadsBefore?.[index],
      loadAfter: loadsAfter?.[index],
    })),
    notes: notesOn(last, spec),
  };
}
