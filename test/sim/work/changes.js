// What befalls a set that has long work. As in ../faults.js, each takes the world and a duration.
import { anyPod, FAULTS } from '../faults.js';
import { editSpec, PLACEMENT_FAULTS } from '../placement-edits.js';
import { TRANSFER_FAULTS } from '../transfer/changes.js';

const MOST_PODS = 4;

const from = (faults, ...kinds) => Object.fromEntries(kinds.map((kind) => [kind, faults[kind]]));
const someShard = ({ random, shards }) => random.integer(0, shards - 1);

/** None of these makes a pod leave, so none may cut anything. */
export const BALANCING = {
  'scaling up': ({ cluster, random }) =>
    (cluster.replicas = Math.min(MOST_PODS, cluster.replicas + random.integer(1, 2))),
  'manual move'(world) {
    const moves = [{ shard: someShard(world), pod: anyPod(world).name }];
    world.movedByHand.add(moves[0].shard);
    return editSpec(world, { maintenance: { ...world.extraSpec.maintenance, moves } });
  },
  pin(world) {
    const pins = [{ name: 'p', shards: [someShard(world), someShard(world)], podLabels: { parity: '1' } }];
    return editSpec(world, { placement: { ...world.extraSpec.placement, pins } });
  },
  ...from(PLACEMENT_FAULTS, 'shifted load', 'paused balancing'),
  'briefly unready pod': (world, durationMs) => unready(world, Math.min(durationMs, world.leaseMs / 3)),
};

/** Whoever deletes a pod, the checker hears of it from the API server. */
export const LEAVING = {
  ...from(FAULTS, 'rollout'),
  'scaling down': ({ cluster }) => (cluster.replicas = Math.max(1, cluster.replicas - 1)),
  eviction(world) {
    const pod = leaver(world);
    const object = world.cluster.objectOf(pod);
    if (object) world.cluster.deleteGracefully(object);
    return pod.label;
  },
  drain(world, durationMs) {
    const pod = leaver(world);
    const { app } = pod;
    if (world.nowMs < app.drainedUntilMs) return 'it is draining already';
    const call = (method) => void app.callSidecar(method, '/v1/drain').catch(() => undefined);
    app.drainedUntilMs = world.until(durationMs + 100);
    world.calls.leaves(pod, { untilMs: world.nowMs + durationMs });
    app.after(0, () => {
      call('POST');
      app.after(durationMs, () => call('DELETE'));
    });
    return pod.label;
  },
  'maintenance drain'(world, durationMs) {
    if (world.extraSpec.maintenance?.drain?.length > 0) return 'there is one already';
    const set = (drain) => editSpec(world, { maintenance: { ...world.extraSpec.maintenance, drain } });
    const pod = leaver(world);
    world.calls.leaves(pod, { untilMs: world.nowMs + durationMs, isForced: false });
    world.later(durationMs, () => set([]));
    return set([pod.name]);
  },
  'long unready pod': (world, durationMs) => unready(world, world.leaseMs + durationMs),
};

/** The members go on through these, and so must their work. */
export const OPERATOR_FAULTS = {
  ...from(FAULTS, 'leader crash', 'late watches', 'expired watches'),
  'a write by an operator of 0.2.0'({ api, set }) {
    if (set.status) api.put('shardsets', { ...set, status: { ...set.status, postponed: undefined } });
  },
};

export const POD_FAULTS = from(
  TRANSFER_FAULTS,
  ...[
    'app crash',
    'sidecar crash',
    'lost node',
    'pause',
    'island',
    'one-way cuts between peers',
    'cut from the API',
  ],
);

/** The pod that is about to leave. One of its shards may get a call that makes a nested call after the shard has shut. */
function leaver(world) {
  const { random, mix, cluster, traffic } = world;
  const pod = anyPod(world);
  const shardOf = (pods) => random.pick(pods.flatMap(({ sidecar }) => [...sidecar.held]));
  const [shard, via] = [shardOf([pod]), shardOf(cluster.running.filter((other) => other !== pod))];
  if (mix.nestsLate && shard !== undefined && via !== undefined) {
    traffic.begin('hold', shard, Infinity);
    world.later(100, () => traffic.nestLate(shard, via, random.between(0.88, 0.92) * mix.handoffMs));
  }
  return pod;
}

function unready(world, durationMs) {
  const pod = anyPod(world);
  // The kubelet may not report a short gap between two such times.
  if (!(world.nowMs < pod.unreadyUntilMs + 1500)) pod.unreadySinceMs = undefined;
  pod.unreadySinceMs ??= world.nowMs;
  pod.unreadyUntilMs = Math.max(pod.unreadyUntilMs, world.until(durationMs));
  const [fromMs, untilMs] = [pod.unreadySinceMs + 0.95 * world.leaseMs, pod.unreadyUntilMs + 1000];
  if (fromMs < untilMs) world.calls.leaves(pod, { fromMs, untilMs, isForced: false });
  return pod.label;
}
