import { Type } from '@sinclair/typebox';
import { FormatError, messageOf } from '../errors.js';
import type { Labels } from '../objects.js';
import { validated } from '../validate.js';
import type { Board } from './board.js';
import type { Homeless } from './homeless.js';
import type { Finding } from './plan.js';
import type { Choices } from './pools.js';
import { weightOf, zoneOf, type Seat } from './seats.js';

const MAX_FAULT_CHARACTERS = 300;

/** What a strategy module is given. */
export interface StrategyInput {
  /** The pods that can receive shards. */
  pods: { name: string; labels: Labels; zone: string; weight: number; newestRevision: boolean }[];
  shards: {
    shard: number;
    /** Where it is, or is on its way to. Null if it needs a pod. */
    pod: string | null;
    /** Null until it is measured. */
    load: number | null;
    /** Where it may be sent. */
    allowed: readonly string[];
  }[];
  maxShardsPerPod: number | null;
}

const Output = Type.Array(Type.Object({ shard: Type.Integer(), pod: Type.String() }));

/** Where the module wants shards, by shard. */
export type Wishes = Map<number, Seat>;

function allowedSeats(board: Board, choices: Choices): Map<string, Seat> {
  const isWilling = ({ member }: Seat): boolean => member.state !== 'Cordoned';
  const seats =
    choices.map((pool) => board.receiversIn(pool).filter(isWilling)).find(({ length }) => length > 0) ?? [];
  const bestRank = Math.min(...seats.map(({ rank }) => rank));
  return new Map(seats.filter(({ rank }) => rank === bestRank).map((seat) => [seat.member.pod, seat]));
}

function ask(board: Board, name: string): Wishes {
  const { spec, loads, runModule } = board.input;
  const known = new Map<Choices, { seats: Map<string, Seat>; names: readonly string[] }>();
  const allowedFor = (shard: number): { seats: Map<string, Seat>; names: readonly string[] } => {
    const choices = board.pools.of(shard);
    const seats = known.get(choices)?.seats ?? allowedSeats(board, choices);
    const allowed = known.get(choices) ?? { seats, names: Object.freeze([...seats.keys()]) };
    known.set(choices, allowed);
    return allowed;
  };
  const input: StrategyInput = {
    pods: board.seats
      .filter(({ member }) => member.role === 'receive')
      .map(({ member }) => ({
        name: member.pod,
        labels: { ...member.labels },
        zone: zoneOf(member),
        weight: weightOf(member.labels, spec),
        newestRevision: member.newestRevision,
      })),
    shards: Array.from({ length: spec.shards }, (_, shard) => ({
      shard,
      pod: board.holdersOf(shard)[0]?.member.pod ?? null,
      load: Number.isNaN(loads?.[shard]) ? null : (loads?.[shard] ?? null),
      allowed: allowedFor(shard).names,
    })),
    maxShardsPerPod: spec.placement.maxShardsPerPod ?? null,
  };

  const wishes: Wishes = new Map();
  const seen = new Set<number>();
  for (const { shard, pod } of validated(Output, runModule(name, input), 'the result')) {
    if (shard < 0 || shard >= spec.shards) throw new FormatError(`there is no shard ${shard}`);
    if (seen.has(shard)) throw new FormatError(`the result names shard ${shard} twice`);
    seen.add(shard);
    if (board.holdersOf(shard).some(({ member }) => member.pod === pod)) continue;
    const seat = allowedFor(shard).seats.get(pod);
    if (!seat) throw new FormatError(`shard ${shard} is not allowed on ${JSON.stringify(pod)}`);
    wishes.set(shard, seat);
  }
  return wishes;
}

/** One fault in the result voids all of it. */
export function consultModule(board: Board): Wishes | Finding {
  const { module } = board.input.spec.placement;
  const fallback = 'LeastShards is used instead.';
  if (module === undefined)
    return { reason: 'NoModule', message: `spec.placement.module is not set. ${fallback}` };
  if (!board.seats.some(({ member }) => member.role === 'receive')) return new Map();
  try {
    return ask(board, module);
  } catch (error) {
    const reason = error instanceof FormatError ? 'InvalidResult' : 'ModuleFailed';
    return {
      reason,
      message: `Module ${module}: ${messageOf(error).slice(0, MAX_FAULT_CHARACTERS)}. ${fallback}`,
    };
  }
}

/** Returns the shards that the module left out, or sent to a pod that is full. */
export function seatAsWished(board: Board, wishes: Wishes, { orphans, arriving }: Homeless): Homeless {
  const isLeft = (shard: number, seatIt: (seat: Seat) => void): boolean => {
    const seat = wishes.get(shard);
    if (!seat || !board.isOpen(seat) || !board.isNewTo(seat, shard)) return true;
    seatIt(seat);
    return false;
  };
  return {
    orphans: orphans.filter((shard) => isLeft(shard, (seat) => board.grant(seat, shard))),
    arriving: arriving.filter((shard) => isLeft(shard, (seat) => board.expect(seat, shard))),
  };
}

export function moveAsWished(board: Board, wishes: Wishes): void {
  for (const from of board.seats) {
    for (const shard of [...from.movable.values()].flat()) {
      const to = wishes.get(shard);
      if (to && board.isOpen(to) && board.isNewTo(to, shard) && board.spend())
        board.move(shard, from, to, 'strategy');
    }
  }
}
