// What one seed's apps are made of, and what they have to withstand.
import { PLANNED_CHANGES, SDK_FAULTS } from './changes.js';

const DEFAULT_TIMEOUT_MS = 60_000;

/** The next layout is likely to have fewer shards. */
const FEWER_SHARDS = { firstChange: 'another layout', shards: 6 };
const FAULT_FOCUSES = [
  FEWER_SHARDS,
  FEWER_SHARDS,
  ...['doubtful deletions', 'deadly alarm', 'store failover'].map((firstChange) => ({ firstChange })),
];
const STEP_MS = 4;
/** At that cost each, one step over so many takes longer than the sidecar's promise lasts. */
const [LARGE_CROWD, MANY_SHARDS] = [450, 128];

function drawTypes(random, { clients, timeoutMs, hasTransfer, changes }) {
  const entities = (type) => ({
    timeoutMs,
    direct: type === 'direct',
    remember: type !== 'memory' && random.chance(changes.includes('doubtful deletions') ? 0.7 : 0.2),
    rollback: type !== 'memory' || random.chance(0.8),
    // What ends by itself does not show whether it would have moved.
    ...((type !== 'memory' || !hasTransfer || random.chance(0.3)) && {
      idleMs: random.pick([100, 2000, undefined]),
      maxActive: random.pick([2, undefined, undefined]),
    }),
  });
  const types = random.some(['stored', 'direct', 'memory']);
  if (hasTransfer && !types.includes('memory')) types.push('memory');
  if (types.join() === 'memory') types.push('stored');
  if (random.chance(0.35)) types.push('rows');
  return types.map((type) => ({
    type,
    client: random.integer(0, clients - 1),
    hasCodec: type !== 'rows' && random.chance(0.4),
    options: type === 'rows' ? { fenceReads: random.chance(0.5) } : entities(type),
  }));
}

/** How many entities and shards there are, and the CPU time of each hook and of each use of a codec. */
function drawSize(random, mayBeLarge) {
  const few = { crowd: 0, shards: random.pick([1, 2, 3, 4, 6]), stepMs: STEP_MS };
  const roll = random.fraction();
  if (roll < 0.05 && mayBeLarge) return { ...few, crowd: LARGE_CROWD };
  if (roll < 0.07 && mayBeLarge) return { ...few, shards: MANY_SHARDS };
  if (roll < 0.1) return { ...few, shards: 24 };
  if (roll < 0.35) return { ...few, crowd: 30 };
  return { ...few, stepMs: random.pick([0, 0.1, 1]) };
}

/** Some bugs show only when one change meets one kind of set, so many seeds begin with such a pair. */
function drawFocus(random, { hasFaults, hasStuck, hasChanges, hasTransfer }) {
  if (!hasChanges || random.chance(0.5)) return {};
  if (hasFaults) return random.pick(FAULT_FOCUSES);
  // A stuck handler's shard comes back to its process.
  if (hasStuck) return { firstChange: 'drain of all pods' };
  // Idempotency records arrive in a pod that has its own.
  if (hasTransfer) return { firstChange: 'drain of one pod', crowd: 30, shards: 6 };
  // Shards that call each other leave together.
  return { firstChange: 'drain of all pods', crowd: 0, shards: 4 };
}

export function drawMix(random) {
  const hasFaults = random.chance(0.45);
  const hasStuck = random.chance(0.3);
  const hasTransfer = random.chance(0.4);
  const hasStuckStop = random.chance(hasTransfer ? 0.25 : 0.05);
  const hasChanges = hasFaults || hasStuckStop || random.chance(hasStuck ? 0.7 : 0.9);
  const draw = (kinds, most) =>
    Array.from({ length: random.integer(1, most) }, () => random.pick(Object.keys(kinds)));
  const clients = random.pick([1, 2]);
  const timeoutMs = hasStuck
    ? random.pick([4000, 8000, ...(hasChanges ? [30_000, 30_000] : [4000])])
    : undefined;
  const handoffSeconds = hasStuck || hasFaults ? 3 : 15;
  const ordered = random.chance(0.3);
  const holdsHandoffs = !hasFaults && (hasStuckStop || (hasStuck && hasChanges));
  // A flush that waits for a stuck handler's shard makes its own shard's calls depend on that handler.
  const shardHandlersAsk = random.chance(0.4) && (hasFaults || !(hasStuck || hasStuckStop));
  // No probe follows a flush's message that waits for its key's turn.
  const hasNoNesting = shardHandlersAsk && ordered && !hasFaults;
  const changes = [
    ...(hasFaults ? [...draw(SDK_FAULTS, 3), ...draw(SDK_FAULTS, 1)] : []),
    ...(hasChanges ? draw(PLANNED_CHANGES, hasFaults ? 1 : 2) : []),
    ...(hasChanges && hasStuck ? ['drain'] : []),
  ];
  const focus = drawFocus(random, { hasFaults, hasStuck, hasChanges, hasTransfer });
  const types = drawTypes(random, {
    clients,
    timeoutMs,
    hasTransfer,
    changes: [focus.firstChange, ...changes],
  });
  const size = { ...drawSize(random, hasFaults || !hasStuck), ...focus };
  const isHealthy = !hasFaults && !hasStuck;
  /** The CPU time for which a call may wait behind the crowd's. */
  const busyMs = 8 * size.stepMs * (size.crowd + size.shards);
  return {
    hasFaults,
    hasStuck,
    /** One stop hook never returns. */
    hasStuckStop,
    /** One entity in memory has a state that cannot move. */
    hasUnstorable: hasTransfer && random.chance(0.15),
    hasCycles: isHealthy && !hasStuckStop && !hasNoNesting && random.chance(0.35),
    areBystandersLeaves: hasNoNesting || holdsHandoffs,
    changes,
    clients,
    types,
    ...size,
    busyMs,
    hasScripts: random.chance(0.25),
    hasCallerContexts: random.chance(0.3),
    recordsMove: isHealthy && hasTransfer,
    shardHandlersAsk,
    ordered,
    ranksByKey: random.chance(0.5),
    acts: ['read', ...random.some(['read', 'reject', 'throw', 'delete', 'set', 'passivate'])],
    ways: random.some(['ask', 'keyed', 'routed']),
    signalShare: random.pick([0, 0.1, 0.3]),
    tellShare: random.pick([0, 0, 0.1, 0.4]),
    alarmShare: random.pick([0, 0, 0.1, 0.3]),
    unawaitedShare: random.pick([0, 0.1, 0.3]),
    slowStopMs: random.pick([50, 50, isHealthy ? 1000 : 300]),
    slowMs: hasStuck ? 100 : random.pick([20, 200, 600]),
    /** How long the work may last that slow handlers leave behind, under a hold. */
    holdsMs: !hasStuck && !hasStuckStop && random.chance(0.25) ? 4000 : 0,
    /** Entities in memory then move with their shard. */
    hasTransfer,
    timeoutMs: timeoutMs ?? DEFAULT_TIMEOUT_MS,
    handoffSeconds,
    /** How long a call may take that no fault touches. With changes, that is less than a handoff may take. */
    promptMs: (hasStuck && !hasChanges ? 3000 : 14_000) + busyMs + (hasStuckStop ? handoffSeconds * 1000 : 0),
  };
}
