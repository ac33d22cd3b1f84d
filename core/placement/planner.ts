import { PlanState } from './plan-state.js';
import { balanceByCount } from './by-count.js';
import { balanceByLoad } from './by-load.js';
import { consultModule, moveToTargets, placeOnTargets } from './custom.js';
import { evictMisplaced } from './evictions.js';
import { fanOut } from './fan-out.js';
import { findUnassigned, applyPendingMoves, placeUnassigned } from './unassigned.js';
import type { Plan, PlanInput } from './plan.js';
import { canaryPercent } from './member-load.js';
import { unmetConstraints } from './unmet.js';

function whyNotBalancing({ input, isByLoad, members }: PlanState): Plan['notBalancing'] {
  if (input.newPods !== undefined && canaryPercent(input) === undefined)
    return {
      reason: 'RevisionsMixed',
      message: 'Balancing rests until all pods are of the newest revision.',
    };
  const isUnmeasured = (shard: number): boolean => Number.isNaN(input.loads?.[shard]);
  const isMeasuring =
    isByLoad && members.some(({ info }) => info.role === 'receive' && info.shards.some(isUnmeasured));
  return isMeasuring && !input.spec.placement.sticky
    ? { reason: 'Measuring', message: "Balancing rests until every shard's load is known." }
    : undefined;
}

/** Shards with no owner go first, whatever the budget. Then come constraints, fan-out, and last, balance. */
export function plan(input: PlanInput): Plan {
  const state = new PlanState(input);
  const { strategy, sticky } = input.spec.placement;
  const { awaited, ...unassigned } = applyPendingMoves(state, findUnassigned(state));
  const moduleResult = strategy === 'Custom' ? consultModule(state) : undefined;
  const [targets, strategyFault] = moduleResult instanceof Map ? [moduleResult] : [undefined, moduleResult];
  placeUnassigned(state, targets ? placeOnTargets(state, targets, unassigned) : unassigned);
  evictMisplaced(state);
  fanOut(state);

  const notBalancing = whyNotBalancing(state);
  // A pod that is awaited is about to get its own shards, and only looks empty.
  if (!notBalancing && !sticky && awaited.length === 0) {
    if (targets) moveToTargets(state, targets);
    else if (state.isByLoad) balanceByLoad(state);
    else balanceByCount(state);
  }
  const { grants, releases, pendingMoves, budgetSpent, isOutOfBudget } = state;
  const unmet = unmetConstraints(state);
  return {
    grants,
    releases,
    pendingMoves,
    budgetSpent,
    even: !isOutOfBudget,
    notBalancing,
    awaited,
    unmet,
    strategyFault,
  };
}
