/** The promise that breaks, and the edits. */
const inWork = (breaks, ...edits) => ({ scenario: 'work', breaks, edits });

/** In the form that ../planted-bugs.js describes. */
export const WORK_BUGS = {
  'a deadline for every move': inWork('no work is cut', [
    'core/member/holdings',
    /const hasDeadline = /,
    '$&true || ',
  ]),
  'a hold that its renewal does not prolong': inWork('no work is cut', [
    'sidecar/sessions/holds',
    'entry.untilMs = monotonicMs() + lifetimeMs;',
    '',
  ]),
  'a login that is no long work': inWork('no work is cut', [
    'sidecar/sessions/holds',
    'prolong(shard, forMs) {',
    '$& return;',
  ]),
  'a leaving pod that shuts its shards at once': inWork('waits are brief', [
    'core/member/quiet-waits',
    /LEAST_SHUT_SHARE = [\d.]+/,
    'LEAST_SHUT_SHARE = 1',
  ]),
  'a pause that waits for long work': inWork('waits are brief', [
    'core/member/quiet-waits',
    /LEAST_PATIENCE_MS = \d+/,
    'LEAST_PATIENCE_MS = 60_000',
  ]),
  'a shut shard that refuses its busy keys': inWork('busy keys are admitted', [
    'core/member/holdings',
    'this.work.has(shard, key, holding.release.begunAtMs)',
    'false',
  ]),
  'a nested call that waits behind one that the handoff does not need': inWork('busy keys are admitted', [
    'sidecar/routing/router',
    'beforeRetry?.();',
    '',
  ]),
  'a shard that never pauses': inWork('short calls move', [
    'core/member/quiet-waits',
    'wait.pausedAtMs ??= nowMs;',
    '',
  ]),
  'a deadline that each status puts off': inWork('empty by the deadline', [
    'core/member/holdings',
    'Math.min(deadlineMs, move.deadlineMs)',
    'deadlineMs',
  ]),
  'a planner that takes busy shards as readily as idle ones': inWork('idle shards first', [
    'core/placement/plan-state',
    'reluctanceOf(shard) {',
    '$& return 0;',
  ]),
  'a move that makes room for a postponed one, and comes back': {
    ...inWork('no churn', [
      'core/placement/plan-state',
      "reason === 'rebalance' && this.hasPostponed",
      'false',
    ]),
    from: 1054,
  },
  'a choice among busy shards that does not stand': inWork('no churn', [
    'core/placement/plan-state',
    'has(shard) ? 1 : 2',
    'has(shard) ? 2 : 1',
  ]),
  'a postponed move that misses the end of its work': inWork('convergence', [
    'core/member/holdings',
    'endWork(holding, work, nowMs) {',
    '$& if (this.waits.isLong(holding.shard)) return;',
  ]),
  'postponed moves that add to the budget': inWork('maxMoves', [
    'core/operator/placement',
    'movesPaidFor(unmarked, pendingMoves)',
    '2 * $&',
  ]),
  'a stalled download that is waited for to the end': {
    ...inWork('warm', ['sidecar/routing/in-flight-call', /dropSlowCaller\(\) {/, '$& return;']),
    from: 145,
  },
  'a session that is waited for to the end': inWork('warm', [
    'sidecar/sessions/sessions',
    'this.endOverdue();',
    '',
  ]),
};
