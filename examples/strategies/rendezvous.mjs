// Rendezvous hashing: a shard's pod depends only on the names of the pods. A StatefulSet therefore always
// comes back to the same layout, and finds its local caches warm.

function score(text) {
  let hash = 0x811c9dc5;
  for (let index = 0; index < text.length; index++)
    hash = Math.imul(hash ^ text.charCodeAt(index), 0x01000193);
  hash = Math.imul(hash ^ (hash >>> 16), 0x85ebca6b);
  return (hash ^ (hash >>> 13)) >>> 0;
}

/** @param {import('shardset/client').StrategyInput} input */
export default function place({ shards }) {
  return shards
    .filter(({ allowed }) => allowed.length > 0)
    .map(({ shard, allowed }) => ({
      shard,
      pod: allowed.reduce((best, pod) => (score(`${shard} ${pod}`) > score(`${shard} ${best}`) ? pod : best)),
    }));
}
