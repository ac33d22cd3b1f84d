import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { open, type RootDatabase } from 'lmdb';
import { messageOf, Problem } from '../core/errors.js';
import { judgeMark, type Refusal } from '../core/fence/admission.js';
import type { Token } from '../core/fence/token.js';
import { coalesced } from '../runtime/coalesced.js';
import type { Logger } from '../runtime/log.js';

export const MARKS_FORMAT_VERSION = 1;
const MAX_WAITING = 10_000;
const COMMIT_TIMEOUT_MS = 10_000;
const SWEEP_BATCH = 1000;

/*
 * Keys, all with a number as their value:
 *   "version"                                         the format's version
 *   set, 0x00, shard (2 bytes)                        the shard's floor: the highest epoch admitted
 *   set, 0x00, shard, epoch (8 bytes), machine        the highest sequence admitted
 * Integers are big-endian, so the marks below a floor are one range.
 */
const VERSION_KEY = Buffer.from('version');

function floorKey({ set, shard }: Token): Buffer {
  return Buffer.concat([Buffer.from(set), Buffer.of(0, shard >> 8, shard & 0xff)]);
}

function markKey(floor: Buffer, epoch: number, machine = ''): Buffer {
  const epochBytes = Buffer.alloc(8);
  epochBytes.writeBigUInt64BE(BigInt(epoch));
  return Buffer.concat([floor, epochBytes, Buffer.from(machine)]);
}

/** The durable fence marks. Checks that arrive together share one transaction and one sync. */
export class MarkStore {
  private readonly db: RootDatabase<number, Buffer>;
  private waiting: (() => void)[] = [];
  private sweeping: Promise<void> = Promise.resolve();

  /** One transaction at a time, holding all the changes that arrived during the one before. */
  private readonly commitWaiting = coalesced(async (): Promise<void> => {
    const changes = this.waiting.splice(0);
    try {
      await this.db.transaction(() => changes.forEach((change) => change()));
    } catch (error) {
      // lmdb gives the cause in a second promise, which would end the process if it were left unhandled.
      const { commitError = Promise.reject(error as Error) } = error as { commitError?: Promise<never> };
      commitError.catch((cause: unknown) => this.log.error(`cannot write fence marks: ${messageOf(cause)}`));
      throw new Error('the disk is full or failing', { cause: error });
    }
  });

  constructor(
    dir: string,
    private readonly log: Logger,
  ) {
    try {
      mkdirSync(dir, { recursive: true });
      this.db = open({
        path: join(dir, 'marks.mdb'),
        keyEncoding: 'binary',
        // With overlapping syncs, a commit would resolve before it is on disk.
        overlappingSync: false,
        // lmdb's own batches reject a promise that nobody can handle when the disk is full.
        eventTurnBatching: false,
      });
      if (this.db.getKeysCount({ limit: 1 }) === 0) this.db.putSync(VERSION_KEY, MARKS_FORMAT_VERSION);
      const version = this.db.get(VERSION_KEY);
      if (version !== MARKS_FORMAT_VERSION) throw new Error(`format ${version} is not known to this release`);
    } catch (error) {
      throw new Error(`cannot open the fence marks in ${dir}: ${messageOf(error)}`, { cause: error });
    }
  }

  /** Resolves without a refusal only once the new mark is on disk. */
  async admit(token: Token, machine: string): Promise<Refusal | undefined> {
    if (this.waiting.length >= MAX_WAITING)
      throw new Problem('overloaded', `${MAX_WAITING} marks are waiting for the disk`);
    let timer: NodeJS.Timeout | undefined;
    const timedOut = new Promise<never>((_resolve, reject) => {
      timer = setTimeout(
        () => reject(new Error(`no commit within ${COMMIT_TIMEOUT_MS} ms`)),
        COMMIT_TIMEOUT_MS,
      );
    });
    try {
      return await Promise.race([this.commit(() => this.raise(token, machine)), timedOut]);
    } catch (error) {
      throw new Problem('storage_failed', `the token was not admitted: ${messageOf(error)}`);
    } finally {
      clearTimeout(timer);
    }
  }

  async close(): Promise<void> {
    await this.sweeping;
    await this.db.close();
  }

  private async commit<T>(change: () => T): Promise<T> {
    let result: T | undefined;
    this.waiting.push(() => (result = change()));
    await this.commitWaiting();
    return result as T;
  }

  private raise(token: Token, machine: string): Refusal | undefined {
    const floor = floorKey(token);
    const mark = markKey(floor, token.epoch, machine);
    const floorEpoch = this.db.get(floor) ?? 0;
    const refusal = judgeMark(token, floorEpoch, this.db.get(mark) ?? 0);
    if (refusal) return refusal;
    if (token.epoch > floorEpoch) {
      this.db.putSync(floor, token.epoch);
      if (floorEpoch > 0) this.sweeping = this.sweeping.then(() => this.sweep(floor));
    }
    this.db.putSync(mark, token.sequence);
    return undefined;
  }

  /** Drops the marks that the floor has made redundant, in batches, so that checks go on meanwhile. */
  private async sweep(floor: Buffer): Promise<void> {
    const dropBatch = (): number => {
      // The floor is read again: the transaction that raised it may have failed.
      const range = {
        start: markKey(floor, 0),
        end: markKey(floor, this.db.get(floor) ?? 0),
        limit: SWEEP_BATCH,
      };
      const keys = [...this.db.getKeys(range).map((key) => Buffer.from(key))];
      for (const key of keys) this.db.removeSync(key);
      return keys.length;
    };
    try {
      while ((await this.commit(dropBatch)) === SWEEP_BATCH);
    } catch (error) {
      this.log.warn(`cannot drop old fence marks: ${messageOf(error)}`);
    }
  }
}
