import type { Board } from './board.js';
import type { Choices } from './pools.js';
import type { Seat } from './seats.js';

/** Shards that nobody keeps. */
export interface Homeless {
  /** These can be granted now. */
  orphans: number[];
  /** These will be orphans as soon as a live member has let go of them. */
  arriving: number[];
}

export function findHomeless(board: Board): Homeless {
  const { shards, shareable } = board.input.spec;
  const homeless: Homeless = { orphans: [], arriving: [] };
  for (let shard = 0; shard < shards; shard++) {
    if (board.holdersOf(shard).length > 0) continue;
    const [leaver] = board.leaversOf(shard);
    if (!leaver || shareable) homeless.orphans.push(shard);
    else if (leaver.member.state !== 'Silent') homeless.arriving.push(shard);
  }
  return homeless;
}

/** Seats the shards whose pod is already chosen. Returns the rest, less those that wait for their pod. */
export function honourBookings(
  board: Board,
  { orphans, arriving }: Homeless,
): Homeless & { awaited: string[] } {
  const receivers = board.seats.filter(({ member }) => member.role === 'receive');
  const byPod = new Map(receivers.map((seat) => [seat.member.pod, seat]));
  const awaited = new Set<string>();
  const isLeft = (shard: number, seatIt: (seat: Seat) => void): boolean => {
    const { pod, waitUntilMs } = board.input.bookings.get(shard) ?? {};
    if (pod === undefined) return true;
    const seat = byPod.get(pod);
    const isItsOwn = waitUntilMs !== undefined;
    if (!seat && isItsOwn) awaited.add(pod);
    if (!seat) return !isItsOwn;
    const isAllowed = board.pools.of(shard).some((pool) => pool.admits(seat.member));
    const hasRoom = isItsOwn ? board.roomOn(seat) > 0 : board.isOpen(seat);
    if (!isAllowed || !hasRoom || !board.isNewTo(seat, shard)) return true;
    seatIt(seat);
    return false;
  };
  return {
    orphans: orphans.filter((shard) => isLeft(shard, (seat) => board.grant(seat, shard))),
    arriving: arriving.filter((shard) => isLeft(shard, (seat) => board.expect(seat, shard))),
    awaited: [...awaited],
  };
}

function shuffled<T>(items: readonly T[], random: () => number): T[] {
  return items
    .map((item) => ({ item, lot: random() }))
    .sort((a, b) => a.lot - b.lot)
    .map(({ item }) => item);
}

function grantOrphans(board: Board, choices: Choices, shards: readonly number[]): void {
  const { spec, random } = board.input;
  const [dealt, takers]: [number[], Seat[]] = [[], []];
  const stillHeld = shards.filter((shard) => board.leaversOf(shard).length > 0);
  for (const shard of stillHeld) {
    const seat = board.takerAmong(choices, shard, true);
    if (seat) board.grant(seat, shard);
  }
  for (const shard of shards) {
    if (board.leaversOf(shard).length > 0) continue;
    const seat = board.takerAmong(choices, shard, true);
    if (!seat) break;
    board.grant(seat, shard);
    dealt.push(shard);
    takers.push(seat);
  }
  // Taking the emptiest each time is a round robin already.
  if (board.isByLoad || spec.placement.strategy === 'RoundRobin') return;
  // Neighbouring shards that stay together keep the ranges in the status short.
  const isRandom = spec.placement.strategy === 'Random';
  board.redeal(dealt, isRandom ? shuffled(takers, random) : takers.sort((a, b) => a.order - b.order));
}

/** Those with the fewest places to go choose first, and the heavy before the light. */
export function seatHomeless(board: Board, homeless: Homeless): void {
  const { pools } = board;
  const queues = new Map<Choices, Homeless>();
  for (const kind of ['orphans', 'arriving'] as const) {
    const shards = homeless[kind];
    for (const shard of board.isByLoad
      ? shards.toSorted((a, b) => board.costOf(b) - board.costOf(a))
      : shards) {
      const queue = queues.get(pools.of(shard)) ?? { orphans: [], arriving: [] };
      queues.set(pools.of(shard), queue);
      queue[kind].push(shard);
    }
  }
  const freedom = ([choices]: [Choices, Homeless]): number =>
    ['move', 'pin', 'general'].indexOf(choices[0]?.kind ?? '');
  for (const [choices, { orphans, arriving }] of [...queues].sort((a, b) => freedom(a) - freedom(b))) {
    grantOrphans(board, choices, orphans);
    for (const shard of arriving) {
      const seat = board.takerAmong(choices, shard, true);
      if (!seat) break;
      board.expect(seat, shard);
    }
  }
}
