// From a claim to one of its ends: completed, given back, parked, or left as it is by a stale owner.
import { MAX_NOTE_LENGTH } from '../../core/limits.js';
import type { ParkReason } from '../../core/runs/range.js';
import { renewEveryMs } from '../../core/time/durations.js';
import { backOff } from '../../runtime/retry.js';
import { sleep } from '../../runtime/waiting.js';
import { ShardSetError } from '../error.js';
import { isPermanent } from '../repeat.js';
import { RangeEnded, type RangeLease } from './lease.js';
import { HeldRange, storeProgress, type Progress } from './range.js';

const MAX_RETRY_DELAY_MS = 10_000;
/** A drain or a request to split comes in the response to a call, so even a long lease is renewed this often. */
const LONGEST_SILENCE_MS = 4000;

/** Throw it to park the range at once. The detail is stored with the range, and is in no log or Event. */
export class PermanentFailure extends Error {
  override readonly name = 'PermanentFailure';

  constructor(
    readonly reason: ParkReason,
    readonly detail?: string,
    options?: ErrorOptions,
  ) {
    super(`the range cannot be done: ${reason}`, options);
  }
}

export interface WorkSettings {
  work: (range: HeldRange) => void | Promise<void>;
  maxAttempts: number;
  checkpointEveryMs: number;
  onError: (error: unknown) => void;
}

function isEnd(error: unknown): boolean {
  return [error, (error as Error | undefined)?.cause].some((each) => each instanceof RangeEnded);
}

/** Returns nothing for an error that is worth another attempt. */
function permanentFailureIn(error: unknown): PermanentFailure | undefined {
  if (error instanceof PermanentFailure) return error;
  // Items may be done twice in any case, so a call in doubt is one to repeat.
  if (error instanceof ShardSetError && isPermanent(error)) return new PermanentFailure('Other', error.code);
  return undefined;
}

async function keepAlive(
  lease: RangeLease,
  progress: Progress,
  { checkpointEveryMs }: WorkSettings,
): Promise<void> {
  const silenceMs = Math.min(LONGEST_SILENCE_MS, renewEveryMs(lease.claimed.leaseSeconds));
  while (lease.held()) {
    const dueInMs = lease.extendedAtMs + silenceMs - performance.now();
    await sleep(Math.min(dueInMs, checkpointEveryMs), lease.lost);
    if (dueInMs <= checkpointEveryMs || progress.cursor !== progress.stored)
      await storeProgress(lease, progress);
  }
}

/** Resolves to why the range must be parked, or to whether all of it was done. */
async function attempt(
  lease: RangeLease,
  progress: Progress,
  settings: WorkSettings,
): Promise<PermanentFailure | boolean> {
  for (let failures = 0; lease.held() && !lease.signal.aborted;) {
    const range = new HeldRange(lease, progress);
    const keyBefore = progress.cursor?.key;
    try {
      await settings.work(range);
      // It may have returned because of the signal, with keys still to do.
      if (lease.signal.aborted) return false;
      if (range.unfinished === 0) return true;
      throw new Error(
        `the work on range ${range.id} returned before ${range.unfinished} of its items had finished`,
      );
    } catch (error) {
      if (error instanceof ShardSetError && error.class === 'stale_owner') lease.end('lost');
      if (!lease.held() || isEnd(error)) return false;
      settings.onError(error);
      const permanent = permanentFailureIn(error);
      if (permanent) return permanent;
      failures = progress.cursor?.key === keyBefore ? failures + 1 : 1;
      if (failures >= settings.maxAttempts && !lease.signal.aborted)
        return new PermanentFailure('TooManyErrors');
      await backOff(failures, MAX_RETRY_DELAY_MS, lease.signal);
    }
  }
  return false;
}

export async function workOn(lease: RangeLease, settings: WorkSettings): Promise<void> {
  const { cursor, end } = lease.claimed;
  const progress: Progress = { cursor, stored: cursor, end };
  const abandon = (error: unknown): void => {
    if (!isEnd(error)) settings.onError(error);
    lease.end('lost');
  };
  const alive = keepAlive(lease, progress, settings).catch(abandon);
  try {
    const outcome = await attempt(lease, progress, settings);
    if (outcome instanceof PermanentFailure) {
      // The cut may split a surrogate pair. Going through bytes turns the half into a valid character.
      const detail = outcome.detail && Buffer.from(outcome.detail.slice(0, MAX_NOTE_LENGTH)).toString();
      await lease.call('park', () => ({ cursor: progress.cursor, reason: outcome.reason, detail }));
    } else await lease.call(outcome ? 'complete' : 'release', () => ({ cursor: progress.cursor }));
  } catch (error) {
    abandon(error);
  }
  await alive;
}
