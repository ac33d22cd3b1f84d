// A worker's part: it scans one range, and stores what became of each item before the cursor passes it.
import { PermanentFailure, ShardSetError, type HeldRange, type ParkReason } from 'shardset/client';
import { BlobReaders, walkBlobList } from './blob-list.js';
import { saveOutcome } from './findings.js';
import { GitError } from './git.js';
import { matchFile, type Outcome } from './match.js';
import { compilePattern } from './pattern.js';
import { detailOf, isFailure, SKIP_REASONS, type Skip } from './skipped.js';
import { keyPast, pathOf, type Item } from './source.js';
import { walkTree } from './tree.js';

const FILES_AT_A_TIME = 8;
/** The most that a cursor or a bound may have. */
const MAX_KEY_BYTES = 4096;
const PARK_REASONS: Record<string, ParkReason> = {
  EACCES: 'PermissionDenied',
  EPERM: 'PermissionDenied',
  ENOENT: 'NotFound',
  ENOTDIR: 'NotFound',
  ENAMETOOLONG: 'Other',
};
/** These say nothing about the file, so the range is tried again. */
const WORKER_ERRORS = ['EMFILE', 'ENFILE', 'ENOMEM'];
/** Begins the detail of a parked range in which every item has a stored outcome. */
export const SKIPPED_PREFIX = 'skipped ';

/** The run's metadata. */
export interface Job {
  root: string;
  pattern: string;
  ignoreCase?: boolean;
  /** A folder that every pod can write. */
  findings: string;
  /** A file that lists git blobs, to scan in place of the files in `root`. */
  blobList?: string;
}

interface Scanned {
  key: Buffer;
  skip: Skip | undefined;
  /** Lets the cursor pass the item. */
  finish: () => void;
}

function parseJob(range: HeldRange): { job: Job; pattern: RegExp } {
  try {
    const job = JSON.parse(range.runMetadata ?? '') as Job;
    if (![job.root, job.pattern, job.findings].every((field) => typeof field === 'string'))
      throw new TypeError();
    return { job, pattern: compilePattern(job.pattern, job.ignoreCase) };
  } catch {
    throw new PermanentFailure('Other', 'spec.metadata must be JSON with root, findings and a valid pattern');
  }
}

async function outcomeOf(item: Item, pattern: RegExp): Promise<Outcome> {
  if (item.skip) return { lines: [], skip: item.skip };
  const attempt = async (): Promise<Outcome> => matchFile(item.open(), pattern);
  try {
    // A git process may have been killed, or a disk may have had a passing fault.
    return await attempt().catch(attempt);
  } catch (error) {
    const detail = detailOf(error);
    if (WORKER_ERRORS.includes(detail)) throw error;
    if (detail === 'ENOENT') return { lines: [], skip: { reason: 'deleted' } };
    return { lines: [], skip: { reason: error instanceof GitError ? 'object' : 'unreadable', detail } };
  }
}

/** Items whose keys are too long share a cursor, and a replay does them all again. */
function cursorKeyOf({ key }: Item): Buffer {
  return key.subarray(0, MAX_KEY_BYTES);
}

async function scanItem(range: HeldRange, item: Item, job: Job, pattern: RegExp): Promise<Scanned> {
  const finish = range.begin(cursorKeyOf(item));
  const key = item.folder ?? item.key;
  const outcome = await outcomeOf(item, pattern);
  if (!range.held()) return { key, skip: undefined, finish: () => undefined };
  await saveOutcome(job.findings, key, outcome);
  return { key, skip: outcome.skip, finish };
}

/** A split that is refused costs only speed. */
async function trySplit(range: HeldRange, at: Buffer | undefined): Promise<boolean> {
  if (!at || at.length > MAX_KEY_BYTES || !range.contains(at)) return false;
  try {
    await range.splitResidual(at);
    return true;
  } catch (error) {
    if (error instanceof ShardSetError) return false;
    throw error;
  }
}

function parkingFor(key: Buffer, { reason, detail = '' }: Skip): PermanentFailure {
  const why = reason === 'unreadable' ? detail : SKIP_REASONS[reason].text;
  return new PermanentFailure(
    PARK_REASONS[why] ?? 'Other',
    `${SKIPPED_PREFIX}${why}: ${pathOf(key).toString()}`,
  );
}

export async function scan(range: HeldRange): Promise<void> {
  if (range.metadata !== undefined)
    throw new PermanentFailure('Other', "a range takes no metadata: name a blobList in the run's");
  const { job, pattern } = parseJob(range);
  const span = { start: range.start, after: range.cursor?.key };
  const readers = new BlobReaders();
  const items =
    job.blobList === undefined ? walkTree(job.root, span) : walkBlobList(job.blobList, span, readers);
  const running: Promise<Scanned>[] = [];
  let lastKey = range.start;

  /**
   * Waits for the oldest item. If a file has failed, the range is cut down to the items that were begun, and
   * parked: the run is then not Done, and unparking tries the file again. If the cut is refused, the scan goes on.
   * Blobs are never parked, since a partial clone may lack millions.
   */
  async function finishOldest(isRangeExhausted: boolean): Promise<void> {
    const oldest = await running.shift();
    if (oldest && isFailure(oldest.skip) && job.blobList === undefined) {
      await Promise.all(running);
      // The next holder meets the file again, and parks it.
      if (range.signal.aborted) return;
      if (isRangeExhausted || (await trySplit(range, keyPast(lastKey))))
        throw parkingFor(oldest.key, oldest.skip);
    }
    oldest?.finish();
  }

  try {
    for await (const item of items) {
      const key = cursorKeyOf(item);
      if (range.splitWanted && range.contains(key)) await trySplit(range, item.middle(range.end));
      if (range.signal.aborted || !range.contains(key)) break;
      const scanned = scanItem(range, item, job, pattern);
      // A failure is thrown later, when `finishOldest` awaits this item.
      scanned.catch(() => undefined);
      running.push(scanned);
      lastKey = item.folder ?? item.key;
      if (running.length === FILES_AT_A_TIME) await finishOldest(false);
    }
    while (running.length > 0) await finishOldest(true);
  } catch (error) {
    const reason = PARK_REASONS[detailOf(error)];
    const { path = job.root } = error as NodeJS.ErrnoException;
    throw reason ? new PermanentFailure(reason, `${detailOf(error)}: ${path}`) : error;
  } finally {
    await Promise.allSettled(running);
    readers.close();
  }
}
