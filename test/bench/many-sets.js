// 500 sets of 64 shards and 2 members under one operator, in one namespace.
import { LightMembers, inParallel } from './light-members.js';
import { figure, figureRow } from './measure.js';

const NAME = '500 sets';

export async function measure(scope) {
  const fleet = await LightMembers.start(scope);
  const names = Array.from({ length: 500 }, (_, index) => `set${index}`);
  await inParallel(names, (name) =>
    Promise.all(['a', 'b'].map((pod) => fleet.addPod(name, `${name}-${pod}`, '1'))),
  );
  const start = await fleet.during(async () => {
    await inParallel(names, async (name) => {
      await fleet.createSet(name, 64);
      await fleet.join(fleet.members.get(name));
    });
    await fleet.converged();
  });
  return [
    figureRow(
      `${NAME}: time to converge`,
      `${figure(start.seconds)} s, in ${figure(start.statusWrites)} status writes`,
    ),
    figureRow(`${NAME}: largest ShardSet object`, `${figure(fleet.largestBytes / 1024)} KiB`),
    ...(await fleet.restRows(NAME)),
  ];
}
