import { PermanentFailure, ShardSetError, type HeldRange, type ParkReason } from 'shardset/client';
import { saveFindings } from './findings.js';
import { walkRepository, type Repository } from './git.js';
import { matchingLines } from './match.js';
import { keyPast, pathOf, type Item } from './source.js';
import { walkTree } from './tree.js';

const FILES_AT_A_TIME = 8;
const PARK_REASONS: Record<string, ParkReason> = {
  EACCES: 'PermissionDenied',
  EPERM: 'PermissionDenied',
  ENOENT: 'NotFound',
  ENOTDIR: 'NotFound',
  ENAMETOOLONG: 'Other',
};

/** The run's metadata. */
export interface Job {
  root: string;
  pattern: string;
  /** A folder that every pod can write. */
  findings: string;
}

/** Errors that another attempt would meet again park the range. */
function classified(error: unknown, path: string): unknown {
  const { code = '' } = error as NodeJS.ErrnoException;
  const reason = PARK_REASONS[code];
  return reason ? new PermanentFailure(reason, `${code}: ${path}`) : error;
}

/** Resolves to the failure, if any, so that none is left unhandled while earlier files are awaited. */
async function scanFile(
  range: HeldRange,
  item: Item,
  job: Job,
  pattern: RegExp,
): Promise<{ error: unknown; key: Buffer } | undefined> {
  try {
    const finish = range.begin(item.key);
    const lines = await Promise.resolve()
      .then(() => matchingLines(item.open(), pattern))
      .catch((error: NodeJS.ErrnoException) => {
        // What was deleted since it was listed has no findings.
        if (error.code === 'ENOENT') return [];
        throw classified(error, pathOf(item.folder ?? item.key).toString());
      });
    if (!range.held()) return undefined;
    if (lines.length > 0) await saveFindings(job.findings, item.key, lines);
    finish();
    return undefined;
  } catch (error) {
    return { error, key: item.folder ?? item.key };
  }
}

/** A split that is refused costs only speed. */
async function trySplit(range: HeldRange, at: Buffer | undefined): Promise<boolean> {
  if (!at || !range.contains(at)) return false;
  try {
    await range.splitResidual(at);
    return true;
  } catch (error) {
    if (error instanceof ShardSetError) return false;
    throw error;
  }
}

export async function scan(range: HeldRange): Promise<void> {
  let job: Job, pattern: RegExp, repository: Repository | undefined;
  try {
    job = JSON.parse(range.runMetadata ?? '') as Job;
    if (![job.root, job.pattern, job.findings].every((field) => typeof field === 'string'))
      throw new TypeError();
    pattern = new RegExp(job.pattern);
    repository = range.metadata === undefined ? undefined : (JSON.parse(range.metadata) as Repository);
  } catch {
    throw new PermanentFailure('Other', 'spec.metadata must be JSON with root, findings and a valid pattern');
  }
  const span = { start: range.start, after: range.cursor?.key };
  const running: ReturnType<typeof scanFile>[] = [];
  let failure: Awaited<ReturnType<typeof scanFile>>;
  try {
    for await (const item of repository
      ? walkRepository(job.root, repository, span)
      : walkTree(job.root, span)) {
      if (range.splitWanted && range.contains(item.key)) await trySplit(range, item.middle(range.end));
      if (range.signal.aborted || !range.contains(item.key)) break;
      running.push(scanFile(range, item, job, pattern));
      if (running.length === FILES_AT_A_TIME && (failure = await running.shift())) break;
    }
  } catch (error) {
    throw classified(error, job.root);
  } finally {
    for (const result of await Promise.all(running)) failure ??= result;
  }
  if (!failure) return;
  // Only what cannot be read is parked. The keys after it go on as a range of their own.
  if (failure.error instanceof PermanentFailure) await trySplit(range, keyPast(failure.key));
  throw failure.error;
}
