import { Board } from './board.js';
import { balanceByCount } from './by-count.js';
import { balanceByLoad } from './by-load.js';
import { consultModule, moveAsWished, seatAsWished } from './custom.js';
import { evictMisplaced } from './evictions.js';
import { fanOut } from './fan-out.js';
import { findHomeless, honourBookings, seatHomeless } from './homeless.js';
import type { Plan, PlanInput } from './plan.js';
import { canaryPercent } from './seats.js';
import { unmetConstraints } from './unmet.js';

function whyResting({ input, isByLoad, seats }: Board): Plan['resting'] {
  if (input.newPods !== undefined && canaryPercent(input) === undefined)
    return {
      reason: 'RevisionsMixed',
      message: 'Balancing rests until all pods are of the newest revision.',
    };
  const isUnmeasured = (shard: number): boolean => Number.isNaN(input.loads?.[shard]);
  const isMeasuring =
    isByLoad && seats.some(({ member }) => member.role === 'receive' && member.shards.some(isUnmeasured));
  return isMeasuring && !input.spec.placement.sticky
    ? { reason: 'Measuring', message: "Balancing rests until every shard's load is known." }
    : undefined;
}

/** Shards with no owner go first, whatever the budget. Then come constraints, fan-out, and last, balance. */
export function plan(input: PlanInput): Plan {
  const board = new Board(input);
  const { strategy, sticky } = input.spec.placement;
  const { awaited, ...homeless } = honourBookings(board, findHomeless(board));
  const advice = strategy === 'Custom' ? consultModule(board) : undefined;
  const [wishes, strategyFault] = advice instanceof Map ? [advice] : [undefined, advice];
  seatHomeless(board, wishes ? seatAsWished(board, wishes, homeless) : homeless);
  evictMisplaced(board);
  fanOut(board);

  const resting = whyResting(board);
  // A pod that is awaited is about to get its own shards, and only looks empty.
  if (!resting && !sticky && awaited.length === 0) {
    if (wishes) moveAsWished(board, wishes);
    else if (board.isByLoad) balanceByLoad(board);
    else balanceByCount(board);
  }
  const { grants, releases, bookings, budgetSpent, isOutOfBudget } = board;
  const unmet = unmetConstraints(board);
  return {
    grants,
    releases,
    bookings,
    budgetSpent,
    even: !isOutOfBudget,
    resting,
    awaited,
    unmet,
    strategyFault,
  };
}
