// A fault at a random time, on random pods, seldom meets the protocol in the middle of a step. These aim it.

/** The steps of the protocol, each by the part of the status that it changes. */
const STEPS = {
  grant: ({ lastEpoch }) => lastEpoch,
  release: ({ members }) => members.map(({ releasing }) => releasing).join(''),
  'roll call': ({ rollCall }) => rollCall,
  'change of members': ({ members }) => members.map(({ id }) => id).join(),
  'change of witnesses': ({ witnessLists }) => witnessLists?.at(-1)?.version,
  election: ({ leader }) => leader.term,
};

export const AIMED_EVENTS = Object.keys(STEPS).map((step) => `fault aimed at a ${step}`);

/** Resolves at the next of some steps, or a little after it, or else after `longestMs`. */
export async function untilStep(world, longestMs) {
  const { random } = world;
  const steps = random.some(Object.keys(STEPS));
  const before = world.set?.status;
  const taken = new Promise((resolve) => {
    world.onStatus = (status) => {
      const step = steps.find((each) => !before || STEPS[each](status) !== STEPS[each](before));
      if (step) resolve(step);
    };
  });
  const step = await Promise.race([taken, world.sleep(longestMs)]);
  if (step) world.note(`fault aimed at a ${step}`);
  // Before the members have heard of it, while they answer, or once they have.
  await world.sleep(random.fraction() * random.pick([0, 30, world.leaseMs / 4]));
}

/** Pods on either side of a quorum: one, too few witnesses to vouch, just enough, or any. */
export function someGroup({ random, cluster, set }) {
  const ids = set?.status?.witnessLists?.at(-1)?.members ?? [];
  const witnesses = cluster.running.filter(({ uid }) => ids.some((id) => id.startsWith(`${uid}.`)));
  const half = Math.floor(ids.length / 2);
  const size = random.pick([1, half, half + 1, half + 1, 0]);
  const group = random.shuffled(witnesses).slice(0, size);
  return group.length > 0 ? group : random.some(cluster.running);
}
