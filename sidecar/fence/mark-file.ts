import {
  accessSync,
  closeSync,
  constants,
  existsSync,
  fsyncSync,
  mkdirSync,
  openSync,
  renameSync,
  rmSync,
  statSync,
} from 'node:fs';
import { dirname } from 'node:path';
import { open, type RootDatabase } from 'lmdb';
import { FormatError, messageOf } from '../../core/errors.js';
import { kindOfKey } from '../../core/fence/mark-keys.js';
import { marksPath, unusableMarks } from './mark-location.js';
import { Tally } from './mark-checksum.js';

export const MARKS_FORMAT_VERSION = 1;
const VERSION_KEY = Buffer.from('version');
const COUNT_KEY = Buffer.from('count');
const CHECKSUM_KEY = Buffer.from('checksum');
const OWN_KEYS = [VERSION_KEY, COUNT_KEY, CHECKSUM_KEY];

type Database = RootDatabase<unknown, Buffer>;

function openDatabase(path: string): Database {
  return open({
    path,
    noSubdir: true,
    keyEncoding: 'binary',
    // With overlapping syncs, a commit would resolve before it is on disk.
    overlappingSync: false,
    // lmdb's own batches reject a promise that nobody can handle when the disk is full.
    eventTurnBatching: false,
  });
}

function writeHeader(db: Database, { marks, checksum }: Tally): void {
  db.putSync(VERSION_KEY, MARKS_FORMAT_VERSION);
  db.putSync(COUNT_KEY, marks);
  db.putSync(CHECKSUM_KEY, checksum);
}

/** The file gets its name only once it is whole, so an empty one is damage and never a first start cut short. */
function create(path: string): void {
  const draft = `${path}.new`;
  rmSync(draft, { force: true });
  const db = openDatabase(draft);
  db.transactionSync(() => writeHeader(db, new Tally()));
  void db.close();
  rmSync(`${draft}-lock`, { force: true });
  renameSync(draft, path);
  const dir = openSync(dirname(path), 'r');
  fsyncSync(dir);
  closeSync(dir);
}

/** Floors and marks on disk, with a tally that shows at the next start whether any was lost or changed. */
export class MarkFile {
  readonly path: string;
  private readonly db: Database;
  /** Follows the open transaction. */
  private tally = new Tally();

  /** Reads the whole file, and throws unless it is intact. A damaged one can also crash the process. */
  constructor(dir: string, onFloor: (key: Buffer) => void = () => undefined) {
    const path = marksPath(dir);
    this.path = path;
    try {
      mkdirSync(dir, { recursive: true });
      accessSync(dir, constants.W_OK);
      if (!existsSync(path)) create(path);
      accessSync(path, constants.R_OK | constants.W_OK);
    } catch (error) {
      throw new Error(`cannot open the fence marks in ${dir}: ${messageOf(error)}`, { cause: error });
    }
    if (statSync(path).size === 0) throw unusableMarks(path, 'the file is empty');
    let db: Database | undefined;
    try {
      db = openDatabase(path);
      this.db = db;
      this.verify(onFloor);
    } catch (error) {
      void db?.close();
      // lmdb's own messages can quote a value.
      throw unusableMarks(path, messageOf(error).slice(0, 100));
    }
  }

  get marks(): number {
    return this.tally.marks;
  }

  get(key: Buffer): number | undefined {
    const value = this.db.get(key);
    if (value === undefined || (Number.isSafeInteger(value) && (value as number) >= 0))
      return value as number | undefined;
    throw new FormatError('a value is not a whole number');
  }

  keys(range: { start: Buffer; end: Buffer; limit: number }): Buffer[] {
    return [...this.db.getKeys(range).map((key) => Buffer.from(key))];
  }

  /** Only within `transact`. `undefined` removes the key. */
  set(key: Buffer, value: number | undefined): void {
    const previous = this.get(key);
    if (value === undefined) this.db.removeSync(key);
    else this.db.putSync(key, value);
    if (previous !== undefined) this.tally.remove(key, previous);
    if (value !== undefined) this.tally.add(key, value);
  }

  /** Resolves once the changes are on disk. */
  async transact(change: () => void): Promise<void> {
    await this.db.transaction(() => {
      // Read anew, since the transaction before may have failed.
      const before = this.storedTally();
      this.tally = new Tally(before.marks, before.checksum);
      try {
        change();
      } finally {
        // lmdb commits what was written before a throw.
        if (!this.tally.equals(before)) writeHeader(this.db, this.tally);
      }
    });
  }

  /** A write that changes nothing, and yet goes through LMDB's list of free pages, which no read does. */
  rewriteHeader(): void {
    this.db.transactionSync(() => writeHeader(this.db, this.tally));
  }

  close(): Promise<void> {
    return this.db.close();
  }

  private storedTally(): Tally {
    const [marks, checksum] = [this.get(COUNT_KEY), this.get(CHECKSUM_KEY)];
    if (marks === undefined || checksum === undefined) throw new FormatError('its checksum is missing');
    return new Tally(marks, checksum);
  }

  private verify(onFloor: (key: Buffer) => void): void {
    const version = this.get(VERSION_KEY);
    if (version === undefined) throw new FormatError('it names no format');
    if (version !== MARKS_FORMAT_VERSION)
      throw new FormatError(`format ${version} is not known to this release`);

    for (const key of this.db.getKeys()) {
      const kind = kindOfKey(key);
      if (!kind && OWN_KEYS.some((own) => own.equals(key))) continue;
      // Looked up as a check would: a damaged branch page hides keys that a walk still finds.
      const value = kind && this.get(key);
      if (!value) throw new FormatError('an entry is damaged');
      this.tally.add(key, value);
      if (kind === 'floor') onFloor(Buffer.from(key));
    }
    if (!this.tally.equals(this.storedTally())) throw new FormatError('its checksum does not match');
  }
}
