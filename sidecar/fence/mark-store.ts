import { FormatError, messageOf, Problem } from '../../core/errors.js';
import { markRefusal, type Refusal } from '../../core/fence/admission.js';
import { floorKey, markKey } from '../../core/fence/mark-keys.js';
import type { Token } from '../../core/fence/token.js';
import { DEFAULT_MAX_MARKS, MARK_COMMIT_TIMEOUT_MS, MAX_WAITING_MARKS } from '../../core/limits.js';
import type { Assignments } from '../../core/resource/assignments.js';
import { coalesced } from '../../runtime/coalesced.js';
import type { Logger } from '../../runtime/log.js';
import { MarkFile } from './mark-file.js';
import { unusableMarks } from './mark-location.js';
import { Sweeper } from './mark-sweeper.js';

/** The durable fence marks. Checks that arrive together share one transaction and one sync. */
export class MarkStore {
  private readonly file: MarkFile;
  private readonly sweeper = new Sweeper();
  private waiting: (() => void)[] = [];
  private sweeping: Promise<void> | undefined;
  private timed: { commit: Promise<void>; outcome: Promise<void> } | undefined;
  private wasFull = false;
  /** Once one value is found damaged, no other can be trusted. */
  private damage: Error | undefined;

  /** One transaction at a time, holding all the changes that arrived during the one before. */
  private readonly commitWaiting = coalesced(async (): Promise<void> => {
    const changes = this.waiting.splice(0);
    if (this.damage) throw this.damage;
    try {
      await this.file.transact(() => changes.forEach((change) => change()));
    } catch (error) {
      this.sweeper.onTransactionEnd(false);
      throw this.reportFailure(error);
    }
    this.sweeper.onTransactionEnd(true);
    if (this.sweeper.hasWork) this.sweeping ??= this.sweep();
  });

  constructor(
    dir: string,
    private readonly log: Logger,
    private readonly maxMarks = DEFAULT_MAX_MARKS,
  ) {
    // The last run may have ended in the middle of a sweep.
    this.file = new MarkFile(dir, (floor) => this.sweeper.noteFloor(floor));
  }

  /** Resolves without a refusal only once the new mark is on disk. */
  async admit(token: Token, machine: string): Promise<Refusal | undefined> {
    if (this.waiting.length >= MAX_WAITING_MARKS)
      throw new Problem('overloaded', `${MAX_WAITING_MARKS} marks are waiting for the disk`);
    let verdict = undefined as Refusal | 'full' | undefined;
    try {
      await this.inTime(this.commit(() => (verdict = this.raise(token, machine))));
    } catch (error) {
      throw new Problem('storage_failed', `the token was not admitted: ${messageOf(error)}`);
    }
    if (verdict === 'full') throw this.reportFull();
    return verdict;
  }

  /** Lets a full store drop the marks of shards that have moved on. */
  noteEpochs(set: string, assignments: Assignments | undefined): void {
    if (assignments) this.sweeper.noteEpochs(set, assignments);
  }

  async close(): Promise<void> {
    await this.sweeping;
    await this.file.close();
  }

  private commit(change: () => void): Promise<void> {
    this.waiting.push(change);
    return this.commitWaiting();
  }

  /** The checks of one transaction share one deadline, which the first of them sets. */
  private inTime(commit: Promise<void>): Promise<void> {
    if (this.timed?.commit === commit) return this.timed.outcome;
    const outcome = new Promise<void>((resolve, reject) => {
      const giveUp = (): void => reject(new Error(`no commit within ${MARK_COMMIT_TIMEOUT_MS} ms`));
      const timer = setTimeout(giveUp, MARK_COMMIT_TIMEOUT_MS);
      void commit.then(resolve, reject).then(() => clearTimeout(timer));
    });
    this.timed = { commit, outcome };
    return outcome;
  }

  private raise(token: Token, machine: string): Refusal | 'full' | undefined {
    const { file } = this;
    const floor = floorKey(token);
    const mark = markKey(floor, token.epoch, machine);
    const [floorEpoch = 0, markSequence] = [file.get(floor), file.get(mark)];
    const refusal = markRefusal(token, floorEpoch, markSequence ?? 0);
    if (refusal) return refusal;
    if (token.epoch > floorEpoch) {
      file.set(floor, token.epoch);
      if (floorEpoch > 0) this.sweeper.noteFloor(floor);
    }
    if (markSequence === undefined && !this.makeRoom()) return 'full';
    file.set(mark, token.sequence);
    return undefined;
  }

  private makeRoom(): boolean {
    const { file, sweeper, maxMarks } = this;
    if (file.marks < maxMarks) {
      this.wasFull = false;
      return true;
    }
    sweeper.applyEpochs(file);
    while (file.marks >= maxMarks) if (!sweeper.dropBatch(file)) break;
    return file.marks < maxMarks;
  }

  private async sweep(): Promise<void> {
    try {
      while (this.sweeper.hasWork) await this.commit(() => this.sweeper.dropBatch(this.file));
    } catch (error) {
      this.log.warn(`cannot drop old fence marks: ${messageOf(error)}`);
    }
    this.sweeping = undefined;
  }

  private reportFull(): Problem {
    const detail = `this guard holds its limit of ${this.maxMarks} marks (--max-marks), and takes no new machine until a shard gets a new epoch`;
    if (!this.wasFull) this.log.warn(detail);
    this.wasFull = true;
    return new Problem('too_many_marks', detail);
  }

  private reportFailure(error: unknown): Error {
    if (error instanceof FormatError) {
      this.damage = unusableMarks(this.file.path, error.message);
      this.log.error(this.damage.message);
      return this.damage;
    }
    // lmdb gives the cause in a second promise, which would end the process if it were left unhandled.
    const { commitError } = error as { commitError?: Promise<never> };
    const logCause = (cause: unknown): void =>
      this.log.error(`cannot write fence marks: ${messageOf(cause)}`);
    if (commitError) commitError.catch(logCause);
    else logCause(error);
    return new Error('the disk is full or failing', { cause: error });
  }
}
