export interface PlanMember {
  id: string;
  /** The shards that it owns and keeps, ascending. */
  shards: readonly number[];
  /** `keep`: nothing moves to or from it. `shed`: it gives its shards up once another member can take them. */
  role: 'receive' | 'keep' | 'shed';
  newestRevision: boolean;
}

export interface PlanInput {
  members: readonly PlanMember[];
  /** Shards with no owner, ascending. */
  orphans: readonly number[];
  /** How many shards live members are releasing. They will be orphans soon. */
  releasingCount: number;
  threshold: number;
  /** The most balancing moves to begin. */
  budget: number;
}

export interface Plan {
  grants: Map<string, number[]>;
  /** A released shard goes to whoever is emptiest by then, so no target is recorded. */
  releases: Map<string, number[]>;
  balancingMoves: number;
  /** Whether the spread is within the threshold once all of this has happened. */
  even: boolean;
}

function receiversAmong(members: readonly PlanMember[]): PlanMember[] {
  const able = members.filter((member) => member.role === 'receive');
  const newest = able.filter((member) => member.newestRevision);
  return newest.length > 0 ? newest : able;
}

/** How many of `amount` each load gets if they go one by one to the lowest. Ties go to the earliest. */
function fillLowest(loads: readonly number[], amount: number): number[] {
  const costOf = (level: number): number => loads.reduce((sum, load) => sum + Math.max(0, level - load), 0);
  let level = Math.min(...loads);
  for (let tooHigh = level + amount + 1; tooHigh - level > 1;) {
    const middle = Math.floor((level + tooHigh) / 2);
    if (costOf(middle) <= amount) level = middle;
    else tooHigh = middle;
  }
  let remainder = amount - costOf(level);
  return loads.map((load) => (load > level ? 0 : level - load + (remainder-- > 0 ? 1 : 0)));
}

function takeHighest(loads: readonly number[], amount: number): number[] {
  return fillLowest(
    loads.map((load) => -load),
    amount,
  );
}

function plus(loads: readonly number[], changes: readonly number[]): number[] {
  return loads.map((load, index) => load + (changes[index] ?? 0));
}

/** The fewest moves, each from the fullest to the emptiest, that bring the spread within the threshold. */
function movesToEven(loads: readonly number[], threshold: number): number {
  const total = loads.reduce((sum, load) => sum + load, 0);
  const mean = Math.floor(total / loads.length);
  const movesInto = (low: number): number =>
    Math.max(
      loads.reduce((sum, load) => sum + Math.max(0, low - load), 0),
      loads.reduce((sum, load) => sum + Math.max(0, load - low - threshold), 0),
    );
  // Every load must end in [low, low + threshold], a band that holds the mean. The cost is convex in `low`.
  let low = Math.max(0, Math.ceil(total / loads.length) - threshold);
  for (let high = mean; low < high;) {
    const middle = Math.floor((low + high) / 2);
    if (movesInto(middle) > movesInto(middle + 1)) low = middle + 1;
    else high = middle;
  }
  return movesInto(low);
}

/** Orphans go first, to the emptiest members and outside the budget. Then the fullest members give. */
export function plan({ members, orphans, releasingCount, threshold, budget }: PlanInput): Plan {
  const grants = new Map<string, number[]>();
  const releases = new Map<string, number[]>();
  const receivers = receiversAmong(members);
  if (receivers.length === 0) return { grants, releases, balancingMoves: 0, even: false };

  let arriving = releasingCount;
  for (const { id, role, shards } of members) {
    if (role !== 'shed' || shards.length === 0) continue;
    releases.set(id, [...shards]);
    arriving += shards.length;
  }

  const loads = receivers.map(({ shards }) => shards.length);
  const granted = fillLowest(loads, orphans.length);
  const expectedLoads = plus(loads, fillLowest(loads, orphans.length + arriving));
  const movesNeeded = movesToEven(expectedLoads, threshold);
  const given = takeHighest(expectedLoads, Math.min(movesNeeded, budget));

  let nextOrphan = 0;
  let balancingMoves = 0;
  receivers.forEach(({ id, shards }, index) => {
    // Neighbouring shards stay together, which keeps the ranges in the status short.
    const gets = orphans.slice(nextOrphan, (nextOrphan += granted[index] ?? 0));
    const gives = shards.slice(Math.max(0, shards.length - (given[index] ?? 0)));
    if (gets.length > 0) grants.set(id, gets);
    if (gives.length > 0) releases.set(id, gives);
    balancingMoves += gives.length;
  });
  return { grants, releases, balancingMoves, even: balancingMoves === movesNeeded };
}
