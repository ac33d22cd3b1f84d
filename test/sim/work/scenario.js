// Plain apps have streams, holds, sessions and slow calls in flight, while the real sidecars move their shards.
import { grantsIn, shardsIn, Violation } from '../checker.js';
import { unevenLoad } from '../placement-checker.js';
import { drawConstraints, editSpec } from '../placement-edits.js';
import { untilCalm } from '../scenarios.js';
import { until, untilServed } from '../sdk/waiting.js';
import { MAX_BYTES } from '../transfer/app.js';
import { StateChecker } from '../transfer/state-checker.js';
import { WorkApp } from './app.js';
import { BudgetChecker } from './budget-checker.js';
import { BALANCING, LEAVING, OPERATOR_FAULTS, POD_FAULTS } from './changes.js';
import { drawMix } from './mix.js';
import { WorkSidecar } from './sidecar.js';
import { ID_HEADER, SESSION_IDLE_SECONDS, Traffic } from './traffic.js';
import { WorkChecker } from './work-checker.js';

const CHANGES = { ...BALANCING, ...LEAVING, ...OPERATOR_FAULTS, ...POD_FAULTS };
const CHECK_EVERY_MS = 100;
const PROBE_EVERY_MS = 600;
/** Longer than a renewal and then an interval, so whatever the operator has yet to hear or do shows in it. */
const STILL_MS = 11_000;
const STILL_WITHIN_MS = 150_000;

const holds = ({ sidecar }, shard) => sidecar.alive && sidecar.held.has(shard);
const allShards = (world) => Array.from({ length: world.shards }, (_, shard) => shard);

function setUpCheckers(world) {
  const { mix } = world;
  const fail = (promise, detail) => world.kernel.end({ error: new Violation(promise, detail) });
  const note = (kind) => world.note(kind);
  const now = () => world.nowMs;
  world.states = new StateChecker({ fail, note, mustBeWarm: mix.isHealthy && mix.hasTransfer });
  world.calls = new WorkChecker({
    fail,
    note,
    now,
    timeoutMs: mix.handoffMs,
    cutsNothing: mix.failing !== 'pods',
    isPrompt: mix.isHealthy,
    onTorn: (shard) => world.states.excuse(shard),
  });
  // A new leader begins with a whole budget.
  if (mix.isHealthy) world.budget = new BudgetChecker({ ...mix, fail, now });
}

function onStatus(world, status) {
  const postponed = shardsIn(status.postponed);
  const stateOf = new Map(status.members.map(({ id, state }) => [id, state]));
  const grants = grantsIn(status).map((grant) => ({
    ...grant,
    isOrdered: !grant.isKept || postponed.includes(grant.shard),
    isDrained: !grant.isKept && stateOf.get(grant.id) === 'Drained',
    isExempt: stateOf.get(grant.id) !== undefined || world.movedByHand.has(grant.shard),
  }));
  // One write frees a shard and grants it, unless no pod can take it. Its last owner waits only until its deadline.
  for (const shard of world.orders.keys())
    if (!grants.some((grant) => grant.shard === shard)) world.states.excuse(shard);
  const before = world.orders;
  world.orders = new Map(grants.filter(({ isOrdered }) => isOrdered).map((grant) => [grant.shard, grant]));
  if (postponed.length > 0) world.note('move postponed');
  if (grants.some(({ shard, epoch, isOrdered }) => !isOrdered && before.get(shard)?.epoch === epoch))
    world.note('move taken back');
  world.calls.ordered(world.orders);
  world.budget?.statusCommitted(grants);
}

/** A pod is leaving from its `deletionTimestamp` on. */
function hearDeletions({ api, calls, cluster }) {
  const { onCommit } = api;
  const deleted = new Set();
  api.onCommit = (change) => {
    onCommit(change);
    const { uid, deletionTimestamp } = change.object.metadata;
    const pod = change.plural === 'pods' && deletionTimestamp && cluster.pods.get(uid);
    if (!pod || deleted.has(pod)) return;
    deleted.add(pod);
    calls.leaves(pod);
  };
}

function setUp(world) {
  const { random } = world;
  const mix = (world.mix = drawMix(random));
  setUpCheckers(world);
  world.traffic = new Traffic(world);
  world.containers = { App: WorkApp, Sidecar: WorkSidecar };
  world.handlersFailUntilMs = 0;
  /** By shard: the grants that the status wants moved. */
  world.orders = new Map();
  world.movedByHand = new Set();
  world.onStatus = (status) => onStatus(world, status);

  world.shards = random.pick([2, 4, 6, 8]);
  world.leaseMs = mix.failing === 'pods' ? 4000 : 15_000;
  world.failover.leaseSeconds = world.leaseMs / 1000;
  world.leaderLeaseSeconds = mix.isHealthy ? 30 : 4;
  drawConstraints(world);
  world.extraSpec = {
    hash: 'murmur2',
    routing: { ordered: mix.ordered },
    placement: { strategy: mix.strategy, module: 'sim' },
    ...(mix.strategy === 'LeastLoaded' && { load: { source: 'Reported', smoothingSeconds: 1 } }),
    rebalance: { maxMoves: mix.maxMoves, intervalSeconds: mix.intervalMs / 1000 },
    ingress: { keyFrom: [{ header: ID_HEADER, issuedByApp: true }] },
    sessions: { idleSeconds: SESSION_IDLE_SECONDS },
    handoff: {
      timeoutSeconds: mix.handoffMs / 1000,
      ...(mix.hasTransfer && { transfer: { maxBytes: MAX_BYTES } }),
    },
  };
  world.note('scenario work', `SCENARIO work ${JSON.stringify(mix)}`);
  world.note(`strategy ${mix.strategy}`);
  const replicas = mix.firstChange === 'scaling up' ? random.pick([1, 1, 2]) : random.pick([2, 2, 3]);
  world.start({ nodes: 3, zones: 1, replicas }, { operators: ['operatorA'], hasGuard: false });
  hearDeletions(world);
}

function watch(world) {
  world.calls.check();
  world.process.after(CHECK_EVERY_MS, () => watch(world));
}

/** Sends short calls to the shards that long work is keeping in place: to the busy key, or to another. */
async function probe(world) {
  const { random, calls, traffic, mix } = world;
  while (world.isChanging) {
    await world.sleep(random.between(0.5, 1.5) * PROBE_EVERY_MS);
    const { shard, key, kind } = random.pick(calls.work.filter((work) => world.orders.has(work.shard))) ?? {};
    // In an ordered set, a key's calls wait for each other.
    const mayShareKey = !mix.ordered || kind === 'hold';
    if (kind) traffic.short(shard, mayShareKey && random.chance(0.5) ? { key } : {});
  }
}

async function keepWorkComing(world) {
  const { random, traffic, mix } = world;
  while (world.isChanging) {
    traffic.begin(random.pick(mix.kinds), random.pick(allShards(world)), random.between(0.5, 5) * 1000);
    await world.sleep(random.between(0, 2500));
  }
}

/** Balancing by count takes a pod's last shards first, so those are where a flow is likely to meet a move. */
function beginFlows(world) {
  const { random, cluster, traffic, mix } = world;
  const { sidecar } = random.pick(cluster.running);
  const shards = [...sidecar.held].sort((a, b) => b - a).slice(0, 1);
  shards.push(random.pick(allShards(world)));
  for (const [index, shard] of shards.entries())
    void traffic.flow(shard, mix.flowMs, mix.flowsNest ? shards.at(index - 1) : undefined);
}

function change(world, kind) {
  if (world.cluster.running.length === 0) return;
  const durationMs = world.random.between(0.1, kind in POD_FAULTS ? 0.7 : 1.4) * world.mix.handoffMs;
  world.calls.changeBegan();
  const detail = CHANGES[kind](world, durationMs) ?? '';
  world.note(kind, `FAULT ${kind}, ${(durationMs / 1000).toFixed(1)} s: ${detail}`);
}

async function disturb(world) {
  const { random, mix, traffic } = world;
  for (const shard of allShards(world).filter(() => random.chance(mix.busyShare))) {
    const forMs = random.chance(mix.lastingShare) ? Infinity : random.between(1, 20) * 1000;
    traffic.begin(random.pick(mix.kinds), shard, forMs);
  }
  world.isChanging = true;
  void probe(world);
  if (mix.workKeepsComing) void keepWorkComing(world);
  // The operator may or may not have heard of the work by then.
  await world.sleep(random.pick([300, random.between(300, 7000)]));
  const kinds = [mix.firstChange, ...mix.changes.filter(() => random.chance(0.4))];
  for (const kind of kinds) {
    if (mix.flowMs && world.cluster.running.length > 0) beginFlows(world);
    await world.sleep(200);
    change(world, kind);
    for (const fault of mix.faults.filter(() => random.chance(0.7)))
      world.later(random.between(0, 5000), () => change(world, fault));
    await world.sleep(random.fraction() ** 2 * mix.handoffMs);
  }
  await world.sleep(mix.handoffMs / 2);
  await untilCalm(world);
  await until(world, () => world.cluster.isSettled || !mix.isHealthy);
  world.isChanging = false;
}

/** Waits until no status is written for a while, and then for nothing to be `amiss`. */
async function untilStill(world, promise, amiss) {
  const deadlineMs = world.nowMs + STILL_WITHIN_MS;
  let [writes, sinceMs] = [-1, 0];
  await until(world, () => {
    if (writes !== world.checker.statusWrites) [writes, sinceMs] = [world.checker.statusWrites, world.nowMs];
    const isStill = world.nowMs - sinceMs > STILL_MS;
    if (isStill && !amiss()) return true;
    if (world.nowMs < deadlineMs) return false;
    throw isStill ? amiss() : new Violation(promise, 'the status keeps changing');
  });
}

/** With no pin and no choice of a module's, any shard of a pod serves balancing as well as another. */
function needlessWait(world) {
  const { cluster, calls, mix, extraSpec, movedByHand, orders } = world;
  const isByCount = mix.strategy !== 'LeastLoaded' && mix.strategy !== 'Custom';
  if (!isByCount || extraSpec.placement.pins || movedByHand.size > 0) return undefined;
  const isIdle = (shard) => !calls.work.some((work) => work.shard === shard);
  const pod = cluster.running.find(
    ({ sidecar: { held } }) => [...held].some((shard) => orders.has(shard)) && [...held].some(isIdle),
  );
  return pod && new Violation('idle shards first', `${pod.label} has an idle shard, and a move that waits`);
}

function unevenness(world) {
  const { cluster, mix, loads, orders } = world;
  const pods = cluster.running.map(({ sidecar }) => ({ shards: [...sidecar.held] }));
  const counts = pods.map(({ shards }) => shards.length);
  const byCount =
    Math.max(...counts) - Math.min(...counts) > 1 ? `the shards are spread ${counts}` : undefined;
  const uneven = mix.strategy === 'LeastLoaded' ? unevenLoad(loads, pods) : byCount;
  const fault = orders.size > 0 ? `shards ${[...orders.keys()]} are still to move` : uneven;
  return fault && new Violation('convergence', fault);
}

export async function play(world) {
  setUp(world);
  const { traffic, calls, mix } = world;
  watch(world);
  await untilServed(world, holds);
  await disturb(world);
  if (mix.isHealthy && world.set.status.postponed) {
    await untilStill(world, 'no churn', () => needlessWait(world));
    if (world.set.status.postponed) world.note('at rest with a postponed move');
  }
  traffic.isWorking = false;
  editSpec(world, { placement: { strategy: mix.strategy, module: 'sim' }, maintenance: undefined });
  await untilCalm(world);
  await untilServed(world, holds);
  await untilStill(world, 'silence', () => unevenness(world));
  for (const shard of allShards(world)) traffic.short(shard, { kind: 'slow' });
  await world.sleep(1);
  await until(world, () => calls.open.size === 0);
}
