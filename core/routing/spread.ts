import { addToCount } from '../data/counts.js';
import { murmur2 } from '../keys/hash.js';
import { servingAmong, type AssignedMember } from '../resource/assignments.js';
import type { Strategy } from '../resource/placement-spec.js';

export interface SpreadCall {
  shard: number;
  /** Its repeats must reach the sidecar that has the record of the first. */
  idempotencyKey: string | undefined;
  /** The ids of the members that have refused it, or could not be reached. */
  failed: ReadonlySet<string>;
}

function leastBy<T>(items: readonly T[], score: (item: T) => number): T[] {
  const least = Math.min(...items.map(score));
  return items.filter((item) => score(item) === least);
}

/** Chooses, for one sender, among the holders of a shard. */
export class Spreader {
  /** By member id. */
  private readonly inFlight = new Map<string, number>();
  /** By shard. */
  private readonly turns = new Map<number, number>();

  constructor(private readonly random: () => number) {}

  choose(
    holders: readonly AssignedMember[],
    strategy: Strategy,
    call: SpreadCall,
  ): AssignedMember | undefined {
    const { shard, idempotencyKey, failed } = call;
    const serving = servingAmong(holders, shard);
    if (serving.length < 2) return serving[0];
    const fit = leastBy(serving, ({ id, state }) => 2 * Number(state === 'Silent') + Number(failed.has(id)));
    // Rendezvous hashing: a pod that is added or lost changes the choice for the fewest keys.
    if (idempotencyKey !== undefined) return leastBy(fit, ({ id }) => murmur2(`${idempotencyKey} ${id}`))[0];
    if (strategy === 'Random') return fit[Math.floor(this.random() * fit.length)];
    const tied = strategy === 'RoundRobin' ? fit : leastBy(fit, ({ id }) => this.inFlight.get(id) ?? 0);
    const turn = this.turns.get(shard) ?? 0;
    this.turns.set(shard, turn + 1);
    return tied[turn % tied.length];
  }

  /** Counts a call as in flight until the returned function is called. */
  begin({ id }: AssignedMember): () => void {
    addToCount(this.inFlight, id, 1);
    return () => addToCount(this.inFlight, id, -1);
  }
}
