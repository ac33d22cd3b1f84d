// What one seed's apps are made of, and what they have to withstand.
import { PLANNED_CHANGES, SDK_FAULTS } from './changes.js';

const DEFAULT_TIMEOUT_MS = 60_000;

function drawTypes(random, clients, timeoutMs) {
  const entities = (type) => ({
    timeoutMs,
    direct: type === 'direct',
    remember: type === 'stored' && random.chance(0.2),
    idleMs: random.pick([100, 2000, undefined]),
    maxActive: random.pick([2, undefined, undefined]),
  });
  const types = random.some(['stored', 'direct', 'memory']);
  if (types.join() === 'memory') types.push('stored');
  if (random.chance(0.35)) types.push('rows');
  return types.map((type) => ({
    type,
    client: random.integer(0, clients - 1),
    options: type === 'rows' ? { fenceReads: random.chance(0.5) } : entities(type),
  }));
}

export function drawMix(random) {
  const hasFaults = random.chance(0.45);
  const hasStuck = random.chance(0.3);
  const hasChanges = hasFaults || random.chance(hasStuck ? 0.7 : 0.9);
  const draw = (kinds, most) =>
    Array.from({ length: random.integer(1, most) }, () => random.pick(Object.keys(kinds)));
  const clients = random.pick([1, 2]);
  const timeoutMs = hasStuck ? random.pick([4000, 8000, hasChanges ? 30_000 : 4000]) : undefined;
  const handoffSeconds = hasStuck || hasFaults ? 3 : 15;
  const ordered = random.chance(0.3);
  // A flush that waits for a stuck handler's shard makes its own shard's calls depend on that handler.
  const shardHandlersAsk = random.chance(0.4) && (hasFaults || !hasStuck);
  // No probe follows a flush's message that waits for its key's turn.
  const hasNoNesting = shardHandlersAsk && ordered && !hasFaults;
  return {
    hasFaults,
    hasStuck,
    hasCycles: !hasFaults && !hasStuck && !hasNoNesting && random.chance(0.35),
    areBystandersLeaves: hasNoNesting || (hasStuck && hasChanges && !hasFaults),
    changes: [
      ...(hasFaults ? [...draw(SDK_FAULTS, 3), ...draw(SDK_FAULTS, 1)] : []),
      ...(hasChanges ? draw(PLANNED_CHANGES, hasFaults ? 1 : 2) : []),
      ...(hasChanges && hasStuck ? ['drain'] : []),
    ],
    clients,
    types: drawTypes(random, clients, timeoutMs),
    shardHandlersAsk,
    ordered,
    ranksByKey: random.chance(0.5),
    acts: ['read', ...random.some(['read', 'reject', 'throw', 'delete', 'set', 'passivate'])],
    ways: random.some(['ask', 'keyed', 'routed']),
    signalShare: random.pick([0, 0.1, 0.3]),
    tellShare: random.pick([0, 0, 0.1, 0.4]),
    slowMs: hasStuck ? 100 : random.pick([20, 200, 600]),
    /** Entities in memory then move with their shard. */
    hasTransfer: random.chance(0.25),
    timeoutMs: timeoutMs ?? DEFAULT_TIMEOUT_MS,
    handoffSeconds,
    /** How long a call may take that no fault touches. With changes, that is less than a handoff may take. */
    promptMs: hasStuck && !hasChanges ? 3000 : 14_000,
  };
}
