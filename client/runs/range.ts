import { MAX_OPAQUE_LENGTH, MAX_UNFINISHED_ITEMS } from '../../core/limits.js';
import { contains } from '../../core/runs/bounds.js';
import type { ClaimedRange } from '../../core/runs/calls.js';
import { FinishedPrefix } from '../../core/runs/prefix.js';
import type { Cursor } from '../../core/runs/range.js';
import { ShardSetError } from '../error.js';
import { hex, type RangeKey } from './keys.js';
import type { RangeLease } from './lease.js';

const bytesOf = (key: string): Buffer => Buffer.from(key, 'hex');

/** What outlives one attempt at a range. */
export interface Progress {
  /** The latest, whether or not it is stored yet. */
  cursor: Cursor | undefined;
  stored: Cursor | undefined;
  end: string;
  /** Where a residual split under way will put the end. */
  cutAt?: string;
}

/** Stores the cursor if it has moved, and extends the lease. */
export async function storeProgress(lease: RangeLease, progress: Progress): Promise<void> {
  if (!progress.cursor || progress.cursor === progress.stored)
    return void (await lease.call('renew', () => ({})));
  let { cursor } = progress;
  await lease.call('checkpoint', () => {
    // It may have moved while the call waited for its turn.
    cursor = progress.cursor ?? cursor;
    return { cursor };
  });
  progress.stored = cursor;
}

/** A range, as one call of the work function sees it. */
export class HeldRange {
  readonly run: string;
  readonly id: string;
  /** Rises for every key across claims and splits, so it can fence your own store. */
  readonly epoch: number;
  readonly start: Buffer;
  readonly metadata: string | undefined;
  readonly runMetadata: string | undefined;
  readonly cursorMeans: ClaimedRange['cursorMeans'];
  /** Fires when it is time to return, on a drain or a loss. After it, returning does not complete the range. */
  readonly signal: AbortSignal;
  /** Fires when another worker may have the range. */
  readonly lost: AbortSignal;
  private readonly prefix = new FinishedPrefix<Cursor>();
  private lastBegun: string | undefined;

  constructor(
    private readonly lease: RangeLease,
    private readonly progress: Progress,
  ) {
    const { claimed } = lease;
    this.run = lease.run;
    this.signal = lease.signal;
    this.lost = lease.lost;
    this.id = claimed.id;
    this.epoch = claimed.epoch;
    this.metadata = claimed.metadata;
    this.runMetadata = claimed.runMetadata;
    this.cursorMeans = claimed.cursorMeans;
    this.start = bytesOf(claimed.start);
    this.lastBegun = progress.cursor?.key;
  }

  /** Absent if the range is unbounded. A residual split lowers it. */
  get end(): Buffer | undefined {
    return this.progress.end === '' ? undefined : bytesOf(this.progress.end);
  }

  /** Go on after this key. Without a cursor, begin at `start`, which is included. */
  get cursor(): { key: Buffer; token?: string } | undefined {
    const { cursor } = this.progress;
    return cursor && { ...cursor, key: bytesOf(cursor.key) };
  }

  /** An idle worker has asked for a part. It is up to you whether to split. */
  get splitWanted(): boolean {
    return this.lease.splitWanted;
  }

  /** Items from `begin` that the cursor has not passed yet. */
  get unfinished(): number {
    return this.prefix.size;
  }

  /** Reads the clock, so it is right even just after a pause, before any signal has fired. */
  held(): boolean {
    return this.lease.held();
  }

  contains(key: RangeKey): boolean {
    return contains({ start: this.lease.claimed.start, end: this.progress.end }, hex(key));
  }

  /**
   * Call it for each item in key order, and the function that it returns once the item's result is durable.
   * The cursor moves only over items with nothing unfinished before them, and is stored in the background.
   */
  begin(key: RangeKey, token?: string): () => void {
    const cursor = { key: hex(key), token };
    if (!this.keeps(cursor.key)) throw new ShardSetError('bad_cursor', `the key is outside range ${this.id}`);
    if (cursor.key < (this.lastBegun ?? ''))
      throw new ShardSetError('bad_cursor', 'the keys are not in order');
    if (token !== undefined && (token.length > MAX_OPAQUE_LENGTH || Buffer.from(token).toString() !== token))
      throw new ShardSetError(
        'bad_cursor',
        `the token is not valid Unicode of up to ${MAX_OPAQUE_LENGTH} characters`,
      );
    if (this.prefix.size >= MAX_UNFINISHED_ITEMS)
      throw new ShardSetError('overloaded', `${MAX_UNFINISHED_ITEMS} items wait behind an unfinished one`);
    this.lastBegun = cursor.key;
    const finish = this.prefix.begin(cursor);
    return () => {
      const reached = finish();
      // An item of an earlier attempt may finish after a later attempt has gone past it, or has split.
      if (reached && reached.key >= (this.progress.cursor?.key ?? '') && this.keeps(reached.key))
        this.progress.cursor = reached;
    };
  }

  /** For items that are done one after another. */
  advance(key: RangeKey, token?: string): void {
    this.begin(key, token)();
  }

  /** Resolves once the cursor is stored. */
  checkpoint(): Promise<void> {
    return storeProgress(this.lease, this.progress);
  }

  /** Keeps the keys below `at`, and resolves to the id of the new range, which does the rest, begun or not. */
  async splitResidual(at: RangeKey, metadata?: string): Promise<string> {
    const { progress } = this;
    const cut = hex(at);
    if (progress.cutAt !== undefined) throw new ShardSetError('bad_split', 'another split is under way');
    if (cut <= (progress.cursor?.key ?? ''))
      throw new ShardSetError('bad_split', 'at must be above the cursor');
    progress.cutAt = cut;
    try {
      const { children = [] } = await this.lease.call('split-residual', () => ({
        at: cut,
        metadata,
        cursor: progress.cursor,
      }));
      progress.end = cut;
      return children[0] ?? '';
    } finally {
      progress.cutAt = undefined;
    }
  }

  /** Ends the range, for children that tile it. Return afterwards. Resolves to their ids, in key order. */
  async splitReplace(
    parts: readonly { start: RangeKey; end?: RangeKey; metadata?: string }[],
  ): Promise<string[]> {
    const children = parts.map(({ start, end = '', metadata }) => ({
      start: hex(start),
      end: hex(end),
      metadata,
    }));
    const response = await this.lease.call('split-replace', () => ({
      children,
      cursor: this.progress.cursor,
    }));
    return response.children ?? [];
  }

  private keeps(key: string): boolean {
    return contains({ start: this.lease.claimed.start, end: this.progress.cutAt ?? this.progress.end }, key);
  }
}
