// What a set at rest owes its spec, judged from what apps act for. Like checker.js, this imports nothing.

const matches = (pod, podLabels) =>
  Object.entries(podLabels).every(([key, value]) => pod.labels[key] === value);
const total = (numbers) => numbers.reduce((a, b) => a + b, 0);

function mayHold(pod, shard, pins, moves) {
  const move = moves.find((each) => each.shard === shard);
  if (move) return move.pod === pod.name;
  const pin = pins.find((each) => each.shards.includes(shard));
  if (pin) return matches(pod, pin.podLabels);
  return !pins.some(({ dedicated, podLabels }) => dedicated && matches(pod, podLabels));
}

/** `pods` have a `name`, `labels` and the `shards` that they act for. Returns the first constraint that is not met. */
export function unmetConstraint({ shards, placement, maintenance = {} }, pods) {
  const { pins = [], maxShardsPerPod = Infinity } = placement;
  const { drain = [], moves = [] } = maintenance;
  for (let shard = 0; shard < shards; shard++) {
    const holders = pods.filter((pod) => pod.shards.includes(shard));
    if (holders.length !== 1) return `${holders.length} pods act for shard ${shard}`;
    const [holder] = holders;
    if (!mayHold(holder, shard, pins, moves)) return `shard ${shard} is on ${holder.name}`;
  }
  const overfull = pods.find(
    ({ name, shards }) => shards.length > (drain.includes(name) ? 0 : maxShardsPerPod),
  );
  return overfull && `${overfull.name} holds ${overfull.shards.length} shards`;
}

/** For a set that nothing but its strategy binds. No single move may leave the busiest pod clearly better off. */
export function unevenLoad(loads, pods) {
  const carried = pods.map(({ shards }) => total(shards.map((shard) => loads[shard])));
  const [most, least] = [Math.max(...carried), Math.min(...carried)];
  const better = pods[carried.indexOf(most)].shards.find(
    (shard) => Math.max(most - loads[shard], least + loads[shard]) < 0.85 * most,
  );
  return better === undefined
    ? undefined
    : `the load is spread ${carried}, though shard ${better} could move`;
}
