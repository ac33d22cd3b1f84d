/** Whether this install has been told that the member is not running. It must then fail the member over with no help. */
function hasSign(world, { id, nodeSeen }) {
  const { api, cluster } = world;
  const [podUid] = id.split('.');
  // Any node is off, or else has a kubelet that will be heard from.
  if (api.showsNodes && nodeSeen) return true;
  const failure = cluster.nodes.failures.get(podUid);
  const isStored = api.list('pods').some(({ metadata }) => metadata.uid === podUid);
  if (failure && (isStored || api.remembers(failure.version))) return true;
  const { annotations, ownerReferences } = api.get('leases', `shardset-${podUid}`)?.metadata ?? {};
  return annotations?.['shardset.dev/member'].includes('ownedByNode') && ownerReferences.length === 1;
}

/** The way out that the condition offers, taken as a careful administrator would: only for the dead. */
export function declareDeadWitnesses(world) {
  const { conditions = [], members } = world.set.status ?? {};
  const { reason, message } = conditions.find(({ type }) => type === 'Witnessed') ?? {};
  if (reason !== 'WitnessesLost') return;
  const [annotation, ids] = /(\S+)=(\S+)$/.exec(message).slice(1);
  const isRunning = (id) =>
    world.cluster.running.some(({ sidecar }) => sidecar.alive && sidecar.member?.id === id);
  const dead = members
    .filter((row) => ids.split(',').includes(row.id) && !isRunning(row.id) && !hasSign(world, row))
    .map(({ id }) => id)
    .join();
  if (!dead || world.set.metadata.annotations?.[annotation] === dead) return;
  world.note('witnesses declared stopped', `the administrator declares ${dead} stopped`);
  world.applySet({ [annotation]: dead });
}
