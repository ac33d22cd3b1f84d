import type { Assignments } from '../../core/resource/assignments.js';
import { shardsOf, type Move } from '../../core/resource/moves.js';
import { formatRanges } from '../../core/resource/ranges.js';
import type { PageEvent } from './page-state.js';
import { explainMove, shortened } from './set-view.js';

export const MAX_EVENTS = 50;
/** An app lets go shard by shard. What it gives up within this time makes one line. */
const GATHER_MS = 1000;

export type PastMove = PageEvent & Pick<Move, 'from' | 'reason'>;

const causeOf = ({ from, reason }: Move): string => `${from} ${reason}`;

/**
 * The status keeps only each shard's last move, so its entries shrink as shards move on. This writes each move down
 * when it is first seen, and never changes it.
 */
export class MoveHistory {
  private written: PastMove[] = [];
  private readonly gathering = new Map<string, { move: Move; shards: Set<number>; sinceMs: number }>();
  private last: Assignments | undefined;

  observe(set: Assignments, nowMs: number): void {
    const { last } = this;
    this.last = set;
    if (set === last) return;
    this.writeDue(nowMs);
    const moves = set.status?.moves ?? [];
    if (set.uid !== last?.uid) {
      this.gathering.clear();
      this.written = [];
      // These may have shrunk already.
      for (const move of moves.toReversed()) this.write(move, `at least ${shortened(move.shards)}`);
      return;
    }
    const known = new Map<number, string>();
    for (const move of last.status?.moves ?? [])
      for (const shard of shardsOf(move)) known.set(shard, causeOf(move));
    for (const move of moves) {
      const cause = causeOf(move);
      // A pod whose app keeps restarting gives up the same shards, for the same reason, again and again.
      const hasLeftAgain = (shard: number): boolean =>
        last.owners[shard]?.pod === move.from &&
        last.owners[shard].grants.get(shard) !== set.owners[shard]?.grants.get(shard);
      const shards = shardsOf(move).filter((shard) => known.get(shard) !== cause || hasLeftAgain(shard));
      if (shards.length === 0) continue;
      const entry = this.gathering.get(cause) ?? { move, shards: new Set(), sinceMs: nowMs };
      for (const shard of shards) entry.shards.add(shard);
      this.gathering.set(cause, entry);
    }
  }

  /** Newest first. */
  moves(nowMs: number): readonly PastMove[] {
    this.writeDue(nowMs);
    return this.written;
  }

  private writeDue(nowMs: number): void {
    for (const [cause, { move, shards, sinceMs }] of this.gathering) {
      if (nowMs - sinceMs < GATHER_MS) continue;
      this.gathering.delete(cause);
      const ranges = formatRanges(shards);
      const listed = shortened(ranges);
      this.write(move, listed === ranges ? ranges : `${shards.size} shards (${listed})`);
    }
  }

  private write(move: Move, shards: string): void {
    const { at, from, reason } = move;
    const message = `${from} gave up ${shards}: ${explainMove(move)}.`;
    this.written = [{ at, from, reason, isWarning: false, message }, ...this.written].slice(0, MAX_EVENTS);
  }
}
