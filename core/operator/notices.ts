// Which changes get an Event. One is posted for what a person may have to act on, and for its end.
import { ENDINGS } from '../resource/moves.js';
import type { Spec } from '../resource/spec.js';
import { STOP_SIGNS, type Condition, type StopSign } from '../resource/status.js';
import type { MemberList } from './member-list.js';
import type { SetMemory } from './memory.js';
import type { Notice } from './pass.js';

/** These pass by themselves, or repeat what another condition says. */
const ROUTINE_REASONS = new Set([
  'Settling',
  'NoMembers',
  'ShardsUnassigned',
  'Rebalancing',
  'Postponed',
  'RevisionsMixed',
  'Measuring',
  'AwaitingRestart',
  'TooFewMembers',
  'WitnessesChanging',
]);
/** Someone has asked for these. */
const INTENDED_REASONS = new Set(['Paused', 'ScaledToZero']);

function failoverNotices({ ended }: MemberList): Notice[] {
  return ended
    .filter(({ row, ending }) => row.grants.size > 0 && ending !== 'left')
    .map(({ row, ending }) => {
      const sign = ending !== 'pod_ended' && (STOP_SIGNS[row.stopSign as StopSign] as string | undefined);
      const message = `${row.pod} lost ${row.grants.size} shards: ${sign ? `${sign}, and ` : ''}${ENDINGS[ending]}.`;
      return { type: 'Warning', reason: 'Failover', message };
    });
}

function needsTelling({ type, status, reason }: Condition, isFailoverTimed: boolean): boolean {
  if (status === 'True') return false;
  // The Failover Event tells of these two, unless it waits for a person or leaves shards with no owner.
  if (reason === 'OwnerSilent') return !isFailoverTimed;
  if (reason === 'SidecarStopped') return type === 'Ready';
  return !ROUTINE_REASONS.has(reason);
}

/** A reason that shows in two conditions gets one Event, and so does its end. */
export function noticesOf(
  next: readonly Condition[],
  previous: readonly Condition[],
  memberList: MemberList,
  spec: Spec,
  memory: SetMemory,
): Notice[] {
  const notices = failoverNotices(memberList);
  const isFailoverTimed = spec.failover.policy === 'Lease' && !memberList.live.some(({ row }) => row.untimed);
  const hasFailover = notices.length > 0;
  const told = new Set(
    previous.filter((each) => needsTelling(each, isFailoverTimed)).map(({ reason }) => reason),
  );
  const ended = new Set<string>();

  // Routine reasons may come between a fault of Ready and its end.
  const wasReady = previous.find(({ type }) => type === 'Ready');
  if (!wasReady || needsTelling(wasReady, isFailoverTimed)) memory.isReadyAwaited = true;
  else if (wasReady.status === 'True') memory.isReadyAwaited = false;

  const endsWhatWasTold = (type: string, before: Condition | undefined): boolean => {
    if (type === 'Ready') return memory.isReadyAwaited && !hasFailover;
    if (!before || !needsTelling(before, isFailoverTimed)) return false;
    return before.reason !== 'ScaledToZero' && !ended.has(before.reason);
  };
  for (const condition of next) {
    const { type, status, reason, message } = condition;
    const before = previous.find((each) => each.type === type);
    if (reason === before?.reason) continue;
    if (needsTelling(condition, isFailoverTimed)) {
      if (!told.has(reason))
        notices.push({ type: INTENDED_REASONS.has(reason) ? 'Normal' : 'Warning', reason, message });
      told.add(reason);
    } else if (status === 'True' && endsWhatWasTold(type, before)) {
      notices.push({ type: 'Normal', reason, message });
      if (before) ended.add(before.reason);
    } else if (before) notices.push({ type: 'Normal', reason, message, logOnly: true });
  }
  return notices;
}
