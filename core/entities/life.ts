// The life of one key's entity under one grant. The mailbox does the work that each phase names, and reports back.
import { backoffMs } from '../time/durations.js';

const MAX_RESTART_DELAY_MS = 10_000;

/** After `lost` and `crashed`, changes to the state are not stored. */
export type StopReason = 'released' | 'lost' | 'idle' | 'evicted' | 'passivated' | 'deleted' | 'crashed';

/** A start with no message. After a deletion or passivation that may have landed, only the store knows if one is due. */
export type UnaskedStart = 'certain' | 'ifRemembered';

export type LifePhase =
  /** The key's entity under an earlier grant has yet to stop. */
  | 'waiting'
  /** There is no activation. */
  | 'stopped'
  /** It has crashed, and holds its restart back. */
  | 'pausing'
  /** Its state is being read, or its start hook runs. */
  | 'starting'
  /** It is active, and no hook runs. */
  | 'idle'
  /** A message or an alarm is being handled and committed. */
  | 'handling'
  /** A hook or a commit has failed, so what it has in memory cannot be trusted. */
  | 'crashed'
  /** Its stop hook runs, and its last changes are committed. */
  | 'stopping'
  /** It has stopped, and the alarm on which it crashed is being put off. */
  | 'postponing'
  /** Nothing is left. The key's next message begins a new life. */
  | 'gone';

export interface Life {
  readonly phase: LifePhase;
  /** Why the activation is to stop, or is stopping. Never set while there is none. */
  readonly stop: StopReason | undefined;
  readonly start: UnaskedStart | undefined;
  /** The crashes in a row. With `pauseMs`, the next start waits. */
  readonly crashes: { count: number; lastAtMs: number; pauseMs: number | undefined } | undefined;
}

/** What a mailbox sees between two pieces of work. */
export interface Surroundings {
  type: 'turn';
  shard: 'held' | 'releasing' | 'lost';
  /** The first in the queue. Nothing is queued once the shard is lost. */
  next: 'delivery' | 'postponement' | undefined;
  /** Whether the queue has a sender's message or an alarm, which set their own pace and may be holding others up. */
  isAwaited: boolean;
  /** Whether the activation's state was read under a claim that has ended. */
  isStale: boolean;
}

export type LifeEvent =
  | Surroundings
  | { type: 'stopWanted'; reason: 'idle' | 'evicted' | 'passivated' | 'deleted' }
  | { type: 'deletionUndone' }
  | { type: 'startWanted'; start: UnaskedStart }
  /** The store says that it is not remembered. */
  | { type: 'forgotten' }
  | { type: 'started' }
  /** The phase's work or wait has ended well. A start may end with no need for an activation. */
  | { type: 'done' }
  /** `pause` is for a failure that has no backoff of its own, and would otherwise repeat in a tight loop. */
  | { type: 'failed'; pause: { nowMs: number; random: number } | undefined }
  /** `restart` is given for a type that remembers its entities. */
  | { type: 'stopped'; restart: UnaskedStart | undefined };

export function newLife(phase: 'waiting' | 'stopped'): Life {
  return { phase, stop: undefined, start: undefined, crashes: undefined };
}

function isActive({ phase }: Life): boolean {
  return phase === 'starting' || phase === 'idle' || phase === 'handling';
}

/** An event that does not apply to the phase changes nothing. */
export function stepLife(life: Life, event: LifeEvent): Life {
  const { phase } = life;
  switch (event.type) {
    case 'turn':
      if (phase === 'idle') return whenIdle(life, event);
      if (phase === 'crashed') return stopping(life, event.shard === 'lost' ? 'lost' : 'crashed');
      return phase === 'stopped' || phase === 'pausing' ? whenStopped(life, event) : life;
    case 'stopWanted':
      return takesStop(life, event.reason) ? { ...life, stop: event.reason } : life;
    case 'deletionUndone':
      return isActive(life) && life.stop === 'deleted' ? { ...life, stop: undefined } : life;
    case 'startWanted':
      return phase === 'idle' || phase === 'handling' ? life : { ...life, start: event.start };
    case 'forgotten':
      return { ...life, start: undefined };
    case 'started':
      return phase === 'starting' ? { ...life, phase: 'handling', start: undefined } : life;
    case 'done':
      return afterWork(life);
    case 'failed': {
      if (phase !== 'starting' && phase !== 'handling') return life;
      const crashes = event.pause ? afterCrash(life, event.pause) : life.crashes;
      return { ...life, phase: 'crashed', stop: undefined, crashes };
    }
    case 'stopped': {
      if (phase !== 'stopping') return life;
      const start = life.stop === 'crashed' || life.stop === 'lost' ? event.restart : life.start;
      return { ...life, phase: 'stopped', stop: undefined, start };
    }
  }
}

/** These stops only free memory, so any other reason replaces them, and a message cancels them. */
function isForRoom(reason: StopReason | undefined): boolean {
  return reason === 'idle' || reason === 'evicted';
}

function takesStop(life: Life, reason: StopReason): boolean {
  if (!isActive(life)) return false;
  // A timer that fires during a message has not seen the entity idle.
  if (reason === 'idle' && life.phase !== 'idle') return false;
  return life.stop === undefined || reason === 'deleted' || (isForRoom(life.stop) && !isForRoom(reason));
}

function stopping(life: Life, stop: StopReason): Life {
  return { ...life, phase: 'stopping', stop };
}

function whenIdle(life: Life, { shard, next, isStale }: Surroundings): Life {
  if (shard === 'lost' || isStale) return stopping(life, 'lost');
  if (life.stop && !isForRoom(life.stop)) return stopping(life, life.stop);
  if (next) return { ...life, phase: 'handling', stop: undefined };
  if (shard === 'releasing') return stopping(life, 'released');
  return life.stop ? stopping(life, life.stop) : life;
}

function whenStopped(life: Life, { shard, next, isAwaited }: Surroundings): Life {
  if (next === 'postponement') return { ...life, phase: 'postponing' };
  if (!next && !(life.start && shard === 'held')) return { ...life, phase: 'gone' };
  const pauses = life.crashes?.pauseMs !== undefined && shard === 'held' && !isAwaited;
  if (pauses) return { ...life, phase: 'pausing' };
  return { ...withoutPause(life), phase: 'starting' };
}

function afterWork(life: Life): Life {
  switch (life.phase) {
    case 'handling':
      return { ...life, phase: 'idle' };
    case 'pausing':
      return { ...withoutPause(life), phase: 'stopped' };
    case 'waiting':
    case 'starting':
    case 'postponing':
      return { ...life, phase: 'stopped', stop: undefined };
    default:
      return life;
  }
}

function withoutPause(life: Life): Life {
  return life.crashes ? { ...life, crashes: { ...life.crashes, pauseMs: undefined } } : life;
}

function afterCrash(
  { crashes }: Life,
  { nowMs, random }: { nowMs: number; random: number },
): Life['crashes'] {
  const count = crashes && nowMs - crashes.lastAtMs <= 2 * MAX_RESTART_DELAY_MS ? crashes.count + 1 : 1;
  return { count, lastAtMs: nowMs, pauseMs: backoffMs(count, MAX_RESTART_DELAY_MS, random) };
}
